"""A pymodbus server in a thread of its own, in front of simulated meters."""

import asyncio
import struct
import threading
from collections.abc import Mapping
from concurrent.futures import Future
from typing import Any, Protocol, Self

from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

import drivers.modbus.client  # noqa: F401  (quiets pymodbus's logging)
from drivers.modbus.url import SerialUrl, parse_url
from drivers.model.errors import RefusedError


class ModbusDevice(Protocol):
    def registers(self, function: int, address: int, size: int) -> bytes:
        """The bytes of `size` registers, or RefusedError."""


class _Datastore:
    """What a pymodbus server asks of its datastore. Registers are worked out for each request."""

    def __init__(self, devices: Mapping[int, ModbusDevice]) -> None:
        self._devices = devices

    async def async_getValues(self, unit: int, function: int, address: int, count: int = 1) -> object:
        if unit not in self._devices:
            raise NoSuchIdException(str(unit))
        if function not in (3, 4):
            return ExcCodes.ILLEGAL_FUNCTION
        try:
            return list(struct.unpack(f">{count}H", self._devices[unit].registers(function, address, count)))
        except RefusedError:
            return ExcCodes.ILLEGAL_ADDRESS

    async def async_setValues(self, *_: object) -> ExcCodes:
        return ExcCodes.ILLEGAL_FUNCTION


class Simulator:
    """Serves `meters`, by unit id, while it is entered. Other units stay silent, as on a real line.

    Port 0 picks a free one, which `url` then holds. The dictionary may be changed while serving.
    """

    def __init__(self, url: str, meters: Mapping[int, ModbusDevice]) -> None:
        self.url = url
        self._place = parse_url(url)
        self._meters = meters

    def __enter__(self) -> Self:
        started: Future[tuple[asyncio.AbstractEventLoop, asyncio.Event]] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(started)), name="simulator", daemon=True
        )
        self._thread.start()
        self._loop, self._stop = started.result()
        return self

    def __exit__(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()

    async def _serve(self, started: Future[tuple[asyncio.AbstractEventLoop, asyncio.Event]]) -> None:
        try:
            server = self._server()
            await server.serve_forever(background=True)
        except Exception:  # pymodbus keeps the cause to itself, and pyserial raises many kinds.
            started.set_exception(
                OSError(f"cannot serve on {self._place}: it is in use, absent or not allowed")
            )
            return
        if not isinstance(self._place, SerialUrl):
            self._place = self._place._replace(port=server.transport.sockets[0].getsockname()[1])
        self.url = str(self._place)
        stop = asyncio.Event()
        started.set_result((asyncio.get_running_loop(), stop))
        await stop.wait()
        await server.shutdown()

    def _server(self) -> Any:
        place = self._place
        # The constructor takes only pymodbus's own datastores, which hold fixed values.
        stand_in = SimDevice(1, SimData(0, datatype=DataType.REGISTERS))
        server: Any
        if isinstance(place, SerialUrl):
            server = ModbusSerialServer(
                stand_in,
                port=place.device,
                baudrate=place.baud,
                parity=place.parity,
                stopbits=place.stop_bits,
                ignore_missing_devices=True,
            )
        else:
            framer = FramerType.SOCKET if place.scheme == "tcp" else FramerType.RTU
            server = ModbusTcpServer(
                stand_in, framer=framer, address=(place.host, place.port), ignore_missing_devices=True
            )
        server.context = _Datastore(self._meters)
        return server
