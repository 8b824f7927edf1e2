"""Puts a request into a Modbus TCP or RTU frame, finds its replies, and describes whatever else arrives.

pymodbus is imported with the first connection, so that a site with no Modbus meter does not load it.
"""

import itertools
import logging
import struct
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from drivers.modbus.transport import BytePort
from drivers.model.errors import MeterError

# Each fault is reported as a MeterError; pymodbus would log it again, with a frame dump, at every poll.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)

_PDU = struct.Struct(">BHH")
GATEWAY_UNITS = (0, 255)
"""Over Modbus TCP these mean the device itself, and name no meter behind it."""
_CHECK_WIRING = "check the speed, parity and wiring, and that no two meters share a unit id"


class Request(NamedTuple):
    unit: int
    function: int
    address: int
    size: int

    def __str__(self) -> str:
        last = self.address + self.size - 1
        return f"unit {self.unit}, registers {self.address} to {last}, function {self.function}"

    @property
    def pdu(self) -> bytes:
        return _PDU.pack(self.function, self.address, self.size)


class Reply(NamedTuple):
    pdu: bytes
    sender: int
    """The unit asked, unless either is one of `GATEWAY_UNITS`."""


class Framing(ABC):
    def __init__(self, port: BytePort) -> None:
        self.seen: str | None = None
        """What has arrived for the present request, other than a reply to it."""
        self.quirk: str | None = None
        """How the device's frames depart from the standard."""
        self._port = port
        self._frame = b""
        self._buffer = b""

    @abstractmethod
    def begin(self, request: Request) -> None:
        """Frame a new request."""

    @abstractmethod
    def replies(self, request: Request, deadline: float) -> Iterator[Reply]:
        """Those that arrive before `deadline` on the monotonic clock."""

    def send(self, timeout: float) -> None:
        self._buffer = b""
        self._port.send(self._frame, timeout)

    def forget(self) -> None:
        """The device has stopped answering, and another may take its place."""
        self.quirk = None


class TcpFraming(Framing):
    def __init__(self, port: BytePort) -> None:
        super().__init__(port)
        from pymodbus.framer import FramerSocket
        from pymodbus.pdu import DecodePDU

        self._framer = FramerSocket(DecodePDU(False))
        self._ids = _transaction_ids()
        self._transaction = 0
        self._quirk_known = False

    def begin(self, request: Request) -> None:
        self._transaction = next(self._ids)
        self._frame = self._framer.encode(request.pdu, request.unit, self._transaction)
        self.seen = None

    def forget(self) -> None:
        super().forget()
        self._quirk_known = False

    def replies(self, request: Request, deadline: float) -> Iterator[Reply]:
        while True:
            while frame := self._next_frame():
                sender, transaction, pdu = frame
                if not self._is_ours(transaction):
                    self.seen = f"a reply with transaction id {transaction} instead of {self._transaction}"
                elif sender in (request.unit, *GATEWAY_UNITS) or request.unit in GATEWAY_UNITS:
                    yield Reply(pdu, sender)
                else:
                    self.seen = f"a reply from unit {sender} instead of unit {request.unit}"
            if not (data := self._port.receive(deadline)):
                break
            self._buffer += data
        if self._buffer:
            self.seen = f"{_describe(self._buffer)} that are no whole frame"

    def _next_frame(self) -> tuple[int, int, bytes] | None:
        buffer = self._buffer
        if len(buffer) <= 8:
            return None
        if buffer[2:5] != b"\0\0\0" or buffer[5] < 3:
            self._port.close()
            raise MeterError(
                f"the reply from {self._port.url}, {_describe(buffer)}, is not Modbus TCP; try rtu-tcp://"
            )
        used, sender, transaction, pdu = self._framer.decode(buffer)
        self._buffer = buffer[used:]
        return (sender, transaction, pdu) if used else None

    def _is_ours(self, transaction: int) -> bool:
        """Whether a reply bears the request's id, in the form in which this device returns ids."""
        sent = self._transaction
        forms = {
            sent: None,
            sent + 1: "returns each transaction id one too high",
            sent - 1: "returns each transaction id one too low",
            int.from_bytes(sent.to_bytes(2), "little"): "returns each transaction id with its bytes swapped",
            # This names no request, which leaves the client's rule for RTU to keep late replies out.
            0: "returns 0 for every transaction id",
        }
        if transaction not in forms:
            return False
        if not self._quirk_known:
            self.quirk = forms[transaction]
            self._quirk_known = True
        return forms[transaction] == self.quirk


def _transaction_ids() -> Iterator[int]:
    """Ids so spaced that one which comes back swapped or off by one still fits only its own request."""
    while True:
        for high, low in itertools.product(range(0, 256, 4), range(5, 256, 4)):
            yield high << 8 | low


class RtuFraming(Framing):
    def __init__(self, port: BytePort) -> None:
        super().__init__(port)
        from pymodbus.framer import FramerRTU
        from pymodbus.pdu import DecodePDU

        self._framer = FramerRTU(DecodePDU(False))

    def begin(self, request: Request) -> None:
        self._frame = self._framer.encode(request.pdu, request.unit, 0)
        self.seen = None

    def replies(self, request: Request, deadline: float) -> Iterator[Reply]:
        """Sound frames from the unit asked, wherever they lie among noise, echo and others' replies."""
        while data := self._port.receive(deadline):
            self._buffer = (self._buffer[-512:] + data).removeprefix(self._frame)
            while found := _find_frame(self._buffer, request.unit, request.function):
                pdu, self._buffer = found
                yield Reply(pdu, request.unit)
            # A serial port hands over a few bytes at a time: sleep through the rest of the reply.
            missing = max(5 + 2 * request.size - len(self._buffer), 0)
            time.sleep(min(missing * self._port.byte_seconds, 0.1))
        if self._buffer:
            self.seen = _diagnose_rtu(self._buffer, request)


def _find_frame(buffer: bytes, unit: int, function: int) -> tuple[bytes, bytes] | None:
    """The first reply in `buffer` with a right checksum, and what follows it."""
    from pymodbus.framer import FramerRTU

    start = -1
    while 0 <= (start := buffer.find(unit, start + 1)) <= len(buffer) - 5:
        if buffer[start + 1] & 0x7F == function:
            end = start + 3 + (buffer[start + 2] if buffer[start + 1] == function else 0)
            checksum = buffer[end : end + 2]
            if len(checksum) == 2 and FramerRTU.check_CRC(buffer[start:end], int.from_bytes(checksum)):
                return buffer[start + 1 : end], buffer[end + 2 :]
    return None


def _diagnose_rtu(buffer: bytes, request: Request) -> str:
    """Why `buffer` holds no reply to `request`."""
    for unit, function in itertools.product(sorted(set(buffer)), (3, 4)):
        if _find_frame(buffer, unit, function):
            if unit != request.unit:
                return f"a reply from unit {unit} instead of unit {request.unit}"
            return f"a reply to function {function} instead of function {request.function}"
    start = buffer.find(bytes([request.unit, request.function, 2 * request.size % 256]))
    if start < 0:
        return f"stray bytes: {_describe(buffer)} that are no frame; {_CHECK_WIRING}"
    arrived, whole = len(buffer) - start, 5 + 2 * request.size
    if arrived < whole:
        return f"a reply cut off after {arrived} of its {whole} bytes; {_CHECK_WIRING}"
    return f"a reply with a bad CRC; {_CHECK_WIRING}"


def _describe(data: bytes) -> str:
    return f"{len(data)} bytes ({data[:8].hex(' ')}{' ...' if len(data) > 8 else ''})"
