"""Modbus reads over one socket or serial line. There is no way to write to a meter.

pymodbus frames the messages. Its clients are not used: they let a late RTU reply answer the next
request, time their waits by the wall clock, hide why a connection failed, and load pyserial for TCP.
"""

import logging
import struct
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Self

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from drivers.modbus.transport import Transport
from drivers.modbus.url import NetworkUrl, Url
from drivers.model.errors import MeterError, NoReplyError, RefusedError

# Each fault is reported as a MeterError; pymodbus would log it again, with a frame dump, at every poll.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)

_LATEST_REPLY_SECONDS = 10.0
"""With five timeouts on top, how long a reply is thought able to trail its request."""
_REQUEST = struct.Struct(">BHH")
_EXCEPTIONS: dict[int, tuple[type[MeterError], str]] = {
    1: (RefusedError, "illegal function"),
    2: (RefusedError, "illegal address"),
    3: (RefusedError, "illegal value"),
    4: (MeterError, "device failure"),
    6: (MeterError, "device busy"),
    10: (NoReplyError, "the gateway has no path to it"),
    11: (NoReplyError, "the gateway got no reply from it"),
}


class ModbusClient:
    """For one thread at a time. Setting `stop` cuts short a wait for a reply."""

    def __init__(self, url: Url, stop: threading.Event | None = None) -> None:
        self._channel = Transport(url, stop or threading.Event())
        self._is_rtu = not (isinstance(url, NetworkUrl) and url.scheme == "tcp")
        self._framer = (FramerRTU if self._is_rtu else FramerSocket)(DecodePDU(False))
        self._transaction = 0
        self._owed: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
        """By unit and function, the sizes of requests whose replies may yet come, oldest first."""
        self._expiry: defaultdict[tuple[int, int], float] = defaultdict(float)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._channel.close()

    def read(self, unit: int, function: int, address: int, size: int, timeout: float) -> bytes:
        """The bytes of `size` registers."""
        owed = self._owed[unit, function]
        if size in owed and time.monotonic() > self._expiry[unit, function]:
            # Some meters ignore a request that they dislike, so the proof below may never come.
            owed[:] = [other for other in owed[-1:] if other != size]
        if size in owed:
            # An RTU reply does not say which request it answers, and some gateways pass a late one
            # on as current. But a meter answers in order: once it has answered a request of another
            # size, the earlier reply can no longer come.
            unused = (other for other in range(2, 126, 2) if other not in owed)
            marker = owed[-1] if owed[-1] != size else next(unused, 1)
            try:
                self._exchange(unit, function, address, marker, timeout)
            except RefusedError:
                owed[:] = [marker]
        self._expiry[unit, function] = time.monotonic() + _LATEST_REPLY_SECONDS + 5 * timeout
        return self._exchange(unit, function, address, size, timeout)

    def _exchange(self, unit: int, function: int, address: int, size: int, timeout: float) -> bytes:
        self._transaction = self._framer.next_transaction_id(self._transaction)
        frame = self._framer.encode(_REQUEST.pack(function, address, size), unit, self._transaction)
        self._channel.send(frame, timeout)
        deadline = time.monotonic() + timeout + (13 + 2 * size) * self._channel.byte_seconds
        owed = self._owed[unit, function]
        repeated = size in owed
        if not repeated:
            owed.append(size)
        replies = (
            self._rtu_replies(frame, size, deadline) if self._is_rtu else self._tcp_replies(unit, deadline)
        )
        for reply in replies:
            if reply[0] == function and len(reply) == 2 + 2 * size and reply[1] == 2 * size:
                owed[:] = [size] if repeated else []
                return reply[2:]
            if reply[0] == function and len(reply) // 2 - 1 in owed[:-1]:
                continue
            kind, cause = MeterError, f"a reply of the wrong length or function ({reply[:8].hex(' ')})"
            if reply[0] == function | 0x80:
                kind, name = _EXCEPTIONS.get(reply[1], (MeterError, "unknown"))
                cause = f"exception {reply[1]} ({name})"
            if kind is not NoReplyError and len(owed) == 1 and not repeated:
                owed.clear()
            raise kind(
                f"unit {unit}, registers {address} to {address + size - 1}, function {function}: {cause}"
            )
        if isinstance(self._channel.url, NetworkUrl):
            self._channel.close()  # The socket may be half open.
        raise NoReplyError(f"no reply from unit {unit} at {self._channel.url} within {timeout:g} s")

    def _tcp_replies(self, unit: int, deadline: float) -> Iterator[bytes]:
        buffer = b""
        while data := self._channel.receive(deadline):
            buffer += data
            while len(buffer) > 8:
                if buffer[2:5] != b"\0\0\0" or buffer[5] < 3:
                    self._channel.close()
                    raise MeterError(f"the reply from {self._channel.url} is not Modbus TCP; try rtu-tcp://")
                used, sender, transaction, reply = self._framer.decode(buffer)
                if not used:
                    break
                buffer = buffer[used:]
                if transaction == self._transaction and (sender == unit or unit in (0, 255)):
                    yield reply

    def _rtu_replies(self, request: bytes, size: int, deadline: float) -> Iterator[bytes]:
        """Sound frames from the unit asked, wherever they lie among noise, echo and others' replies."""
        buffer = b""
        while data := self._channel.receive(deadline):
            buffer = (buffer[-512:] + data).removeprefix(request)
            while found := _find_frame(buffer, request[0], request[1]):
                reply, buffer = found
                yield reply
            # A serial port hands over a few bytes at a time: sleep through the rest of the reply.
            time.sleep(min(max(5 + 2 * size - len(buffer), 0) * self._channel.byte_seconds, 0.1))
        if buffer:
            self._channel.close()
            raise NoReplyError(
                f"no sound reply from unit {request[0]} at {self._channel.url}, only stray bytes; "
                "check the speed, parity and wiring, and that no two meters share a unit id"
            )


def _find_frame(buffer: bytes, unit: int, function: int) -> tuple[bytes, bytes] | None:
    """The first reply in `buffer` with a right checksum, and what follows it."""
    start = -1
    while 0 <= (start := buffer.find(unit, start + 1)) <= len(buffer) - 5:
        if buffer[start + 1] & 0x7F == function:
            end = start + 3 + (buffer[start + 2] if buffer[start + 1] == function else 0)
            checksum = buffer[end : end + 2]
            if len(checksum) == 2 and FramerRTU.check_CRC(buffer[start:end], int.from_bytes(checksum)):
                return buffer[start + 1 : end], buffer[end + 2 :]
    return None
