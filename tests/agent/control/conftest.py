from contextlib import ExitStack

import pytest

from tests.agent.control.premises import Premises
from tests.rig import write_config


@pytest.fixture
def premises(tmp_path):
    """Makes a site with the given tables, on a Wednesday in July."""
    with ExitStack() as stack:

        def make(*tables, account='tariff = "XFDT"\nriders = ["CPP"]', start="10:00", poll=10, kw=1.0):
            config = write_config(tmp_path, account, "\n".join(tables), "discovery = false", poll=poll)
            return stack.enter_context(Premises(config, start, kw))

        yield make
