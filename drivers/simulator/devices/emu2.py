"""A simulated Rainforest EMU-2 on a pty. A link to the pty stands for the port, as in /dev/serial/by-id."""

import os
import select
import threading
import tty
from contextlib import suppress
from pathlib import Path
from typing import Any

from drivers.simulator.devices.device import DeviceSetup, SimulatedDevice
from drivers.sources.source import device_of

_YEAR_2000 = 946_684_800
_UNASKED_SECONDS = 8


class SimulatedEmu2(SimulatedDevice):
    name = "Rainforest EMU-2"

    def __init__(self, setup: DeviceSetup) -> None:
        super().__init__(setup)
        device = device_of(setup.url) if setup.url else setup.folder.absolute() / "emu2-port"
        if not device:
            raise ValueError("a simulated EMU-2's url is a path for it to make, such as serial:///tmp/emu2")
        self._link = Path(device)
        self._sent_at = setup.clock.time()
        self._thread: threading.Thread | None = None

    def start(self) -> dict[str, Any]:
        if self._link.is_symlink() and self._link.readlink().parent == Path("/dev/pts"):
            self._link.unlink()  # A simulator that was killed left it.
        self._device_end, self._port_end = os.openpty()
        tty.setraw(self._port_end)
        os.set_blocking(self._device_end, False)
        self._link.symlink_to(os.ttyname(self._port_end))
        self._stop_reader, self._stop_writer = os.pipe()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        return {"meter": {"profile": "rainforest-emu2", "url": str(self._link)}}

    def stop(self) -> None:
        thread, self._thread = self._thread, None
        if thread:
            self._link.unlink(missing_ok=True)
            os.close(self._stop_writer)
            thread.join()
            for descriptor in (self._device_end, self._port_end, self._stop_reader):
                os.close(descriptor)

    def send_due(self) -> None:
        now = self._setup.clock.time()
        if self._thread and abs(now - self._sent_at) >= _UNASKED_SECONDS:
            self._sent_at = now
            self._send("InstantaneousDemand")

    def _serve(self) -> None:
        unread = b""
        while self._stop_reader not in select.select([self._device_end, self._stop_reader], [], [])[0]:
            with suppress(BlockingIOError):
                *commands, unread = (unread[-1024:] + os.read(self._device_end, 1024)).split(b"</Command>")
                for command in commands:
                    if b"get_instantaneous_demand" in command:
                        self._send("InstantaneousDemand")
                    elif b"get_current_summation_delivered" in command:
                        self._send("CurrentSummationDelivered")

    def _send(self, element: str) -> None:
        now = self._setup.clock.time()
        state = self._setup.load.state(now)
        fields = {"MeterMacId": "0x0013500100000001", "TimeStamp": f"{int(now) - _YEAR_2000:#010x}"}
        if element == "InstantaneousDemand":
            fields["Demand"] = f"{round(1000 * state.kw) & 0xFFFFFFFF:#08x}"
        else:
            fields["SummationDelivered"] = f"{int(state.import_wh):#018x}"
            fields["SummationReceived"] = f"{int(state.export_wh):#018x}"
        fields |= {"Multiplier": "0x00000001", "Divisor": "0x000003e8", "DigitsRight": "0x01"}
        lines = "".join(f"  <{name}>{value}</{name}>\r\n" for name, value in fields.items())
        with suppress(BlockingIOError):  # What nobody reads is lost.
            os.write(self._device_end, f"<{element}>\r\n{lines}</{element}>\r\n".encode())
