"""What the clients that may use TLS share."""

import socket
import ssl
from contextlib import suppress
from pathlib import Path


def trusting_context(ca_file: Path | None) -> ssl.SSLContext:
    """A context that checks the server's certificate and host name. A `ca_file` replaces the system's CAs."""
    # From Python 3.13, `ssl.create_default_context` refuses the home-made CAs that most local servers use.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if ca_file:
        context.load_verify_locations(ca_file)
    else:
        context.load_default_certs()
    return context


def interrupt(connection: socket.socket) -> None:
    """End another thread's wait on a socket."""
    with suppress(OSError):
        # SSLSocket's own shutdown would drop TLS under a thread that is still writing.
        socket.socket.shutdown(connection, socket.SHUT_RDWR)
