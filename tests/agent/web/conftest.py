from contextlib import ExitStack

import pytest

from tests.agent.web.served import Served, Visited


@pytest.fixture
def serve(tmp_path):
    """Makes a site on a clock that the test moves, behind the real web server."""
    with ExitStack() as stack:
        yield lambda *given, **named: stack.enter_context(Served(tmp_path, *given, **named))


@pytest.fixture
def visited(tmp_path):
    """Makes the same site behind Flask's test client, logged in. `actions=False` makes it read-only."""
    with ExitStack() as stack:
        yield lambda *given, **named: stack.enter_context(Visited(tmp_path, *given, **named))


@pytest.fixture
def daemon(tmp_path):
    """Starts the real daemon: see `running_daemon`."""
    from tests.agent.web.chromium import running_daemon

    with ExitStack() as stack:
        yield lambda *given, **named: stack.enter_context(running_daemon(tmp_path, *given, **named))


@pytest.fixture(scope="module")
def browser():
    from tests.agent.web.chromium import chromium

    with chromium() as driver:
        yield driver
