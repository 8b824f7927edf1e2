import io

import pytest


@pytest.fixture
def at_a_terminal(cli, monkeypatch):
    def run(answers, *flags):
        keyboard = io.StringIO("".join(f"{answer}\n" for answer in answers))
        keyboard.isatty = lambda: True
        monkeypatch.setattr("sys.stdin", keyboard)
        monkeypatch.setattr("getpass.getpass", lambda *_: keyboard.readline().rstrip("\n"))
        outcome = cli("init", *flags)
        assert keyboard.read() == "", outcome.err
        return outcome

    return run
