"""Modbus reads over one socket or serial line. There is no way to write to a meter.

pymodbus frames the messages. Its clients are not used: they let a late RTU reply answer the next
request, time their waits by the wall clock, hide why a connection failed, and load pyserial for TCP.

A read passes through three layers. `read` makes sure that no late reply could pass for its own,
`_ask_reconnecting` connects again when the device hangs up, and `_ask` repeats a request that was lost.
"""

import logging
import threading
import time
from collections import defaultdict
from typing import Self

from drivers.modbus.framing import GATEWAY_UNITS, Reply, Request, RtuFraming, TcpFraming
from drivers.modbus.owed import OwedReplies
from drivers.modbus.pause import LONGEST_PAUSE_SECONDS, Pause
from drivers.modbus.request_limit import RequestLimit
from drivers.modbus.transport import BytePort
from drivers.modbus.url import NetworkUrl, Url
from drivers.model.errors import BadReplyError, HangUpError, LinkError, MeterError, NoReplyError, RefusedError

log = logging.getLogger(__name__)

_LATEST_REPLY_SECONDS = 10.0
"""With five timeouts on top, how long a reply is thought able to trail its request."""
_RECONNECT_SECONDS = 2.0
"""How long a device that has just been answering may take to accept a connection again."""
_EARLY_REPEAT_SHARE = 0.6
"""How far into its timeout a request is repeated to a unit that may be absent."""
_SHORTEST_TIMEOUT_FOR_TWO = 0.25
"""A shorter timeout leaves no time for the reply to that repeat."""
_EXCEPTIONS: dict[int, tuple[type[MeterError], str]] = {
    1: (RefusedError, "illegal function"),
    2: (RefusedError, "illegal address"),
    3: (RefusedError, "illegal value"),
    4: (MeterError, "device failure"),
    6: (MeterError, "device busy"),
    10: (NoReplyError, "the gateway has no path to it"),
    11: (NoReplyError, "the gateway got no reply from it"),
}
_GATEWAY_TIMEOUT = 11


class ModbusClient:
    """For one thread at a time. Setting `stop` cuts short a wait for a reply."""

    def __init__(self, url: Url, stop: threading.Event | None = None) -> None:
        self._stop = stop or threading.Event()
        self._port = BytePort(url, self._stop)
        self._is_network = isinstance(url, NetworkUrl)
        is_tcp = isinstance(url, NetworkUrl) and url.scheme == "tcp"
        self._framing = (TcpFraming if is_tcp else RtuFraming)(self._port)
        self._owed: defaultdict[tuple[int, int], OwedReplies] = defaultdict(OwedReplies)
        """By unit and function."""
        self._reply_seconds: dict[int, float] = {}
        """How long each unit took over its last reply. One whose last read got none is left out."""
        self._replied_at = float("-inf")
        self._after_reply = Pause()
        self._after_connecting = Pause()
        self._limit = RequestLimit()
        self._served = 0
        """How many requests the connection had carried before the present one."""
        self._hides_units = False
        self._logged: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._port.close()

    def read(self, unit: int, function: int, address: int, size: int, timeout: float) -> bytes:
        """The bytes of `size` registers."""
        request = Request(unit, function, address, size)
        # Where replies do not name their meter, only its size tells this one from a silent neighbour's.
        while self._hides_units and request.size in self._owed_by_others(request):
            request = request._replace(size=request.size + 2)
        owed = self._owed[unit, function]
        if marker := owed.marker_for(request.size, time.monotonic()):
            try:
                self._exchange(request._replace(size=marker), timeout)
            except RefusedError:
                owed.sizes = [marker]
        try:
            return self._exchange(request, timeout)[: 2 * size]
        except RefusedError as refusal:
            if request.size == size:
                raise
            raise MeterError(
                f"{refusal}; the read was widened, as the gateway hides unit ids and another meter is silent"
            ) from None
        finally:
            owed.proof_needed_until = owed.may_come_until

    def _exchange(self, request: Request, timeout: float) -> bytes:
        self._framing.begin(request)
        try:
            pdu = self._ask_reconnecting(request, timeout)
            return self._registers(request, pdu)
        except NoReplyError:
            self._reply_seconds.pop(request.unit, None)
            if not self._reply_seconds:
                self._framing.forget()
            raise

    def _ask_reconnecting(self, request: Request, timeout: float) -> bytes:
        just_replied = time.monotonic() < self._replied_at + _RECONNECT_SECONDS
        was_answering = request.unit in self._reply_seconds or (just_replied and bool(self._reply_seconds))
        deadline = float("inf")
        failures = 0
        while True:
            try:
                return self._ask(request, timeout)
            except LinkError as error:
                first_hang_up = isinstance(error, HangUpError) and not failures
                if first_hang_up:
                    self._limit.ended_after(self._served)
                deadline = min(deadline, time.monotonic() + _RECONNECT_SECONDS)
                may_return = was_answering and time.monotonic() < deadline
                if not self._is_network or not (first_hang_up or may_return):
                    self._reply_seconds.clear()  # So that the link's other units do not each wait too.
                    raise
                if self._stop.wait(min(0.02 * failures, 0.2) if was_answering else 0.1):
                    raise
                failures += 1

    def _ask(self, request: Request, timeout: float) -> bytes:
        """The reply's PDU."""
        pause, gap = self._pause(timeout)
        self._send(request, timeout)
        self._served = self._port.frames_sent - 1
        is_new = not self._served
        if is_new and pause is self._after_reply:
            pause, gap = self._after_connecting, 0.0
        known = request.unit in self._reply_seconds
        # A unit that may be absent gets both tries within one timeout, so that it costs no more.
        early = not known and timeout >= _SHORTEST_TIMEOUT_FOR_TWO
        pdu = self._receive(
            request, _EARLY_REPEAT_SHARE * timeout if early else self._allow(request, timeout)
        )
        if pdu and not (known and _is_gateway_timeout(pdu)):
            pause.answered(gap)
        elif known:
            pdu = self._ask_again(request, timeout, pause, gap)
        elif early:
            pdu = self._ask_again_early(request, timeout)
        if pdu:
            self._log_quirks()
            if self._limit.use_up(self._port.frames_sent):
                self._port.close()
            return pdu
        # The socket may be half open. A new one is kept for one more read, as its device may be deaf still.
        if self._framing.seen or (self._is_network and not (early and is_new)):
            self._port.close()
        where = f"unit {request.unit} at {self._port.url}"
        if self._framing.seen:
            raise BadReplyError(f"asked {where}, and got only {self._framing.seen}")
        raise NoReplyError(f"no reply from {where} within {timeout:g} s")

    def _ask_again(self, request: Request, timeout: float, pause: Pause, gap: float) -> bytes | None:
        """For a unit that has been answering: on the same connection, and then on a new one."""
        wait = self._allow(request, min(timeout / 4 + 2 * self._reply_seconds[request.unit], timeout))
        if self._wait_until(max(self._replied_at, self._port.opened_at) + LONGEST_PAUSE_SECONDS):
            return None
        self._send(request, timeout)
        if pdu := self._receive(request, wait):
            if not _is_gateway_timeout(pdu):
                pause.lost(gap)
                self._log_lost()
            return pdu
        if not self._is_network or not self._served or self._stop.is_set():
            return None
        self._port.close()
        self._pause(timeout)
        self._send(request, timeout)
        if pdu := self._receive(request, wait):
            self._limit.ended_after(self._served)
            self._log_once("stops answering on a connection; making a new one when it does")
        return pdu

    def _ask_again_early(self, request: Request, timeout: float) -> bytes | None:
        """For a unit that may be absent: in what is left of the timeout."""
        left = self._allow(request, (1 - _EARLY_REPEAT_SHARE) * timeout)
        if self._framing.seen or self._stop.is_set():
            return self._receive(request, left)  # A reply may be arriving.
        self._send(request, timeout)
        pdu = self._receive(request, left)
        # A unit that was only slow answers both, and the next request must not queue behind that.
        if (
            pdu
            and not self._port.hangs_up
            and not self._second_reply_comes(request, self._allow(request, timeout))
        ):
            self._log_lost()
        return pdu

    def _second_reply_comes(self, request: Request, wait: float) -> bool:
        try:
            return any(self._framing.replies(request, time.monotonic() + wait))
        except LinkError:
            return False
        finally:
            self._replied_at = time.monotonic()

    def _pause(self, timeout: float) -> tuple[Pause, float]:
        """Wait as long as the device needs. Returns the pause that applies, and the actual gap."""
        self._wait_until(self._replied_at + self._after_reply.seconds)
        if self._after_connecting.seconds:
            self._port.connect(timeout)
            if not self._port.frames_sent:
                self._stop.wait(self._after_connecting.seconds)
                return self._after_connecting, self._after_connecting.seconds
        return self._after_reply, time.monotonic() - self._replied_at

    def _wait_until(self, moment: float) -> bool:
        """Returns whether the client has been told to stop."""
        left = moment - time.monotonic()
        return self._stop.wait(left) if left > 0 else self._stop.is_set()

    def _send(self, request: Request, timeout: float) -> None:
        self._framing.send(timeout)
        latest = time.monotonic() + _LATEST_REPLY_SECONDS + 5 * timeout
        self._owed[request.unit, request.function].sent(request.size, latest)

    def _allow(self, request: Request, seconds: float) -> float:
        """Adds the time that the request and its reply spend on a serial line."""
        return seconds + (13 + 2 * request.size) * self._port.byte_seconds

    def _receive(self, request: Request, wait: float) -> bytes | None:
        began = time.monotonic()
        for reply in self._framing.replies(request, began + wait):
            self._replied_at = time.monotonic()
            if not self._may_be_late(request, reply):
                self._reply_seconds[request.unit] = self._replied_at - began
                return reply.pdu
        return None

    def _may_be_late(self, request: Request, reply: Reply) -> bool:
        size = len(reply.pdu) // 2 - 1
        if reply.sender != request.unit:
            self._hides_units = True
            if size in self._owed_by_others(request):
                self._framing.seen = f"a reply from unit {reply.sender}, which may be another meter's"
                return True
            if request.unit not in GATEWAY_UNITS:
                self._log_once(f"answers as unit {reply.sender} for other units; reading it all the same")
        earlier = self._owed[request.unit, request.function].sizes
        return reply.pdu[0] == request.function and size != request.size and size in earlier

    def _owed_by_others(self, request: Request) -> set[int]:
        now = time.monotonic()
        return {
            size
            for (unit, function), owed in self._owed.items()
            if unit != request.unit and function == request.function and now < owed.may_come_until
            for size in owed.sizes
        }

    def _registers(self, request: Request, pdu: bytes) -> bytes:
        owed = self._owed[request.unit, request.function]
        if pdu[0] == request.function and len(pdu) - 2 == pdu[1] == 2 * request.size:
            owed.answered(request.size)
            return pdu[2:]
        kind, cause = MeterError, f"a reply of the wrong length or function ({pdu[:8].hex(' ')})"
        if pdu[0] == request.function | 0x80:
            kind, name = _EXCEPTIONS.get(pdu[1], (MeterError, "unknown"))
            cause = f"exception {pdu[1]} ({name})"
        if kind is not NoReplyError:
            owed.refused()
        raise kind(f"{request}: {cause}")

    def _log_lost(self) -> None:
        which = "a request" if self._served else "the first request on a connection"
        self._log_once(f"missed {which} and answered its repeat; asking again when it does", logging.INFO)

    def _log_quirks(self) -> None:
        if self._framing.quirk:
            self._log_once(f"{self._framing.quirk}; reading it all the same")
        if self._port.hangs_up:
            self._log_once("closes its connections; connecting again when it does", logging.INFO)
        if self._limit.requests:
            self._log_once("serves only so many requests on a connection; closing each when it has had them")
        for pause, event in ((self._after_reply, "each reply"), (self._after_connecting, "connecting")):
            if pause.settled:
                self._log_once(f"needs a pause after {event}; waiting {1000 * pause.seconds:.0f} ms")

    def _log_once(self, lesson: str, level: int = logging.WARNING) -> None:
        if lesson not in self._logged:
            self._logged.add(lesson)
            log.log(level, "the device at %s %s", self._port.url, lesson)


def _is_gateway_timeout(pdu: bytes) -> bool:
    return pdu[0] >= 0x80 and pdu[1] == _GATEWAY_TIMEOUT
