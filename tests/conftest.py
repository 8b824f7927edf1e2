import json
import logging
from typing import NamedTuple

import pytest

from agent.cli import main
from tests.broker import Listener, Mosquitto


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def listener(mosquitto):
    with Listener(mosquitto.port) as client:
        yield client


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs `meter-agent` in this process, in the test's own folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("METER_AGENT_CONFIG", raising=False)
    monkeypatch.setattr("agent.config.reader.USUAL_PLACES", (tmp_path / "meter-agent.toml",))

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    # `run` and `demo` point the log at this test's captured stream, which is about to be closed.
    monkeypatch.setattr(logging.root, "handlers", list(logging.root.handlers))
    return run
