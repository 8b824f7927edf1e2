"""Meters made of plain register words, a misbehaving device, and a serial cable."""

import contextlib
import os
import select
import socket
import struct
import threading
import tty
from pathlib import Path

from drivers.meter import Meter
from drivers.model.clock import Clock
from drivers.model.errors import RefusedError
from drivers.settings import MeterSettings
from drivers.simulator import LoadState

LOOPBACK = "tcp://127.0.0.1:0"


class Words:
    """A device from {address: "hex words"}. Others read as zero or, if `strict`, are refused."""

    def __init__(self, words, function=3, strict=False):
        self.function, self.strict = function, strict
        self.words, self.requests = {}, []
        self.set(words)

    def set(self, words):
        for address, text in words.items():
            data = text if isinstance(text, bytes) else bytes.fromhex(text)
            self.words.update({address + i // 2: data[i : i + 2] for i in range(0, len(data), 2)})

    def registers(self, function, address, size):
        self.requests.append((address, size))
        wanted = range(address, address + size)
        if function != self.function or (self.strict and not all(at in self.words for at in wanted)):
            raise RefusedError("illegal address")
        return b"".join(self.words.get(at, b"\0\0") for at in wanted)

    def read(self, unit, function, address, size, timeout):
        """So that it can stand in for a link."""
        return self.registers(function, address, size)


def solaredge(*meters, ending="FFFF 0000"):
    """An inverter and its meters, each (role, watts, imported Wh), laid out as SolarEdge's note has it."""

    def common(model, role, serial):
        texts = (b"SolarEdge", model, role.encode(), b"1", serial.encode())
        return struct.pack(">HH32s32s16s16s32sH", 1, 65, *texts, 1)

    chain = b"SunS" + common(b"SE7600H-US", "", "7E00") + struct.pack(">HH100x", 102, 50)
    for position, (role, watts, imported) in enumerate(meters, 1):
        chain += common(b"WND-3Y-400-MB", role, f"60600{position}")
        chain += struct.pack(">HH32xh54xI118x", 202, 105, watts, imported)
    return Words({40000: chain + bytes.fromhex(ending)}, strict=True)


SOLAR = ("Production", 5000, 12_000)
GRID = ("Export+Import", -3000, 7_000_000)
HOUSE = ("Consumption", -8000, 9_000_000)


class Steady:
    def __init__(self, kw=48.0, kvar=14.0, import_wh=123_000.0, export_wh=4000.0, import_varh=56_000.0):
        self.now = LoadState(kw, kvar, import_wh, export_wh, import_varh)

    def state(self, at):
        return self.now


class SteppedClock(Clock):
    """Time passes only by waiting, and stops for good at `until`."""

    def __init__(self, start=0.0, until=float("inf")):
        self.start, self.now, self.until = start, 0.0, until
        self.ended = threading.Event()

    def time(self):
        return self.start + self.now

    def monotonic(self):
        return self.now

    def wait(self, stop, seconds):
        if self.now + seconds > self.until:
            self.ended.set()
            return stop.wait()
        self.now += seconds
        return stop.is_set()


def meter(profile, url="tcp://127.0.0.1:502", **settings):
    return Meter(MeterSettings(profile=str(profile), url=url, **settings), Path())


def own_profile(folder, points, top=""):
    path = folder / "own.toml"
    path.write_text(f'format = 1\nname = "Own"\n{top}\n[points]\n{points}\n')
    return path


def flat(reading):
    return reading.values | {name: count.value for name, count in reading.counters.items()}


def rtu(frame):
    """With its checksum, worked out bit by bit as the Modbus serial specification has it."""
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ 0xA001 if crc & 1 else crc >> 1
    return frame + crc.to_bytes(2, "little")


@contextlib.contextmanager
def _pumping(handlers):
    """Call each descriptor's handler, in a thread, whenever it has something to read."""
    stop = threading.Event()

    def pump():
        while not stop.is_set():
            for ready in select.select(list(handlers), [], [], 0.02)[0]:
                handlers[ready](ready)

    thread = threading.Thread(target=pump, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextlib.contextmanager
def _pty():
    master, slave = os.openpty()
    tty.setraw(slave)
    try:
        yield master, os.ttyname(slave)
    finally:
        os.close(master)
        os.close(slave)


@contextlib.contextmanager
def cable():
    """The URLs of two serial ports that are wired together."""
    with _pty() as (one, one_path), _pty() as (other, other_path):
        ends = {one: other, other: one}
        with _pumping(dict.fromkeys(ends, lambda end: os.write(ends[end], os.read(end, 4096)))):
            yield f"rtu://{one_path}?baud=115200", f"rtu://{other_path}?baud=115200"


class Request:
    """What a scripted device was asked, and its ways to answer."""

    def __init__(self, frame, scheme, send, hang_up):
        self.frame, self.send, self.hang_up = frame, send, hang_up
        self._is_tcp = scheme == "tcp"
        self.unit, self.function, self.address, self.size = struct.unpack_from(
            ">BBHH", frame, 6 * self._is_tcp
        )

    def framed(self, pdu, unit=None):
        body = bytes([unit or self.unit]) + pdu
        return self.frame[:4] + len(body).to_bytes(2) + body if self._is_tcp else rtu(body)

    def pdu(self):
        """A right reply, in which each register holds the address asked for."""
        return bytes([self.function, 2 * self.size]) + self.address.to_bytes(2) * self.size

    def answer(self):
        self.send(self.framed(self.pdu()))


@contextlib.contextmanager
def scripted(scheme, *script):
    """The URL of a device that treats each request as the next of `script` says, and then behaves."""
    steps = list(script)

    def serve(frame, send, hang_up=None):
        size = 12 if scheme == "tcp" else 8
        for start in range(0, len(frame), size):
            (steps.pop(0) if steps else Request.answer)(
                Request(frame[start : start + size], scheme, send, hang_up)
            )

    if scheme == "rtu":
        with _pty() as (master, path):
            handlers = {master: lambda _: serve(os.read(master, 4096), lambda data: os.write(master, data))}
            with _pumping(handlers):
                yield f"rtu://{path}?baud=115200"
        return

    def receive(client):
        def hang_up():
            del handlers[client]
            client.close()

        with contextlib.suppress(OSError):
            if frame := client.recv(4096):
                return serve(frame, client.sendall, hang_up)
        return hang_up()

    with socket.create_server(("127.0.0.1", 0)) as server:
        handlers = {server: lambda _: handlers.update({server.accept()[0]: receive})}
        with _pumping(handlers):
            yield f"{scheme}://127.0.0.1:{server.getsockname()[1]}"
        for each in handlers:
            each.close()
