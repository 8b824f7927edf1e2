"""An address that is ours for the length of a test, and refuses every connection."""

import socket
from contextlib import contextmanager


@contextmanager
def refusing():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"
