"""A socket or a serial port as one kind of byte stream, which opens itself when needed."""

import os
import select
import socket
import termios
import threading
import time
from contextlib import suppress
from typing import Protocol

from drivers.modbus.url import SerialUrl, Url
from drivers.model.errors import HangUpError, LinkError

_STOP_CHECK_SECONDS = 0.2


class _Port(Protocol):
    def fileno(self) -> int: ...
    def close(self) -> None: ...


class BytePort:
    def __init__(self, url: Url, stop: threading.Event) -> None:
        self.url = url
        self.byte_seconds = 11 / url.baud if isinstance(url, SerialUrl) else 0.0
        self.opened_at = float("-inf")
        self.frames_sent = 0
        """Since the socket or port was last opened."""
        self.hangs_up = False
        """Whether the device has ever closed a connection."""
        self._stop = stop
        self._port: _Port | None = None
        self._descriptor = -1
        self._waiter = select.poll()

    def send(self, frame: bytes, timeout: float) -> bytes:
        """Send `frame`. Returns whatever had arrived unasked, which `receive` will not give."""
        if self.byte_seconds:
            time.sleep(max(3.5 * self.byte_seconds, 0.00175))  # The silence that separates RTU frames.
        unasked = self.connect(timeout)
        self.frames_sent += 1
        try:
            os.write(self._descriptor, frame)
        except OSError as error:
            raise self._lost(error) from None
        return unasked

    def connect(self, timeout: float) -> bytes:
        """Make sure that the socket or port is open, and take whatever is waiting to be read."""
        unasked = b""
        try:
            # Many devices hang up on an idle client; that shows here, and is no reason to fail a poll.
            if self._port and self._waiter.poll(0) and not (unasked := os.read(self._descriptor, 65536)):
                self._lost(None)
        except OSError as error:
            self._lost(error)
        if not self._port:
            self._open(timeout)
        return unasked

    def receive(self, deadline: float) -> bytes:
        """The next bytes to arrive, or none once `deadline` has passed on the monotonic clock."""
        while (left := deadline - time.monotonic()) > 0 and not self._stop.is_set():
            if self._waiter.poll(min(left, _STOP_CHECK_SECONDS) * 1000):
                try:
                    if data := os.read(self._descriptor, 4096):
                        return data
                except BlockingIOError:
                    continue
                except OSError as error:
                    raise self._lost(error) from None
                raise self._lost(None)
        return b""

    def close(self) -> None:
        if self._port:
            self._waiter.unregister(self._descriptor)
            port, self._port = self._port, None
            with suppress(OSError):  # As from an adapter that has been unplugged.
                port.close()

    def _open(self, timeout: float) -> None:
        try:
            if isinstance(self.url, SerialUrl):
                self._port = _open_serial(self.url)
            else:
                self._port = socket.create_connection((self.url.host, self.url.port), timeout)
        except (OSError, ValueError, termios.error) as error:
            raise LinkError(f"cannot open {self.url}: {_cause(error, self.url)}") from None
        self.opened_at = time.monotonic()
        self.frames_sent = 0
        self._descriptor = self._port.fileno()
        self._waiter.register(self._descriptor, select.POLLIN)

    def _lost(self, error: OSError | None) -> LinkError:
        """Close this end too, and say why. Without an error, the stream has simply ended."""
        self.close()
        if isinstance(self.url, SerialUrl) or not isinstance(error, ConnectionError | None):
            return LinkError(f"lost {self.url}: {error.strerror if error else 'closed by the other end'}")
        self.hangs_up = True
        return HangUpError(
            f"lost {self.url}: {'reset' if error else 'closed'} by the device before it answered; "
            "if it allows only one connection, another program may be holding that"
        )


def _open_serial(url: SerialUrl) -> _Port:
    import serial

    port: _Port = serial.Serial(
        url.device, url.baud, parity=url.parity, stopbits=url.stop_bits, timeout=0, exclusive=True
    )
    return port


def _cause(error: Exception, url: Url) -> str:
    if not isinstance(url, SerialUrl):
        return getattr(error, "strerror", None) or str(error)
    number = getattr(error, "errno", None)
    if not number:
        return f"it is not a serial port that takes these settings ({error})"
    known = OSError(number, os.strerror(number))
    if isinstance(known, BlockingIOError):
        return "another program, perhaps the running agent, is using the port"
    if isinstance(known, PermissionError):
        return "permission denied; add this user to the port's group, usually dialout"
    return os.strerror(number)
