from contextlib import ExitStack
from functools import partial

import pytest

from tests.agent.control.entities.house import House, obey, write_config
from tests.simulated_home_assistant import ha_fixture  # noqa: F401


@pytest.fixture
def house(ha, tmp_path):
    """Makes a site whose one load is the given entity, with an event from 10:05 to 10:20."""
    with ExitStack() as stack:

        def make(entity, **keys):
            ha.set_state(*entity)
            ha.on_call = partial(obey, ha)
            made = stack.enter_context(House(ha, write_config(tmp_path, ha, entity[0], **keys)))
            made.event("10:05", "10:20")
            return made

        yield make
