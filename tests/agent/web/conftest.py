from contextlib import ExitStack

import pytest

from tests.agent.web.served import Served


@pytest.fixture
def serve(tmp_path):
    with ExitStack() as stack:
        yield lambda *given, **named: stack.enter_context(Served(tmp_path, *given, **named))
