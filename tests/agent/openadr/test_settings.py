import subprocess
import sys

import pytest

from agent.openadr.settings import OpenAdrSettings
from tests.needs import ROOT

USUAL = {"version": "3.1", "url": "https://vtn.invalid/openadr3"}
LOGIN = {"client_id": "ven", "client_secret_file": "secret"}


def test_numbers_need_no_quotes():
    settings = OpenAdrSettings(**USUAL | {"version": 3.0, "program": 44})
    assert (settings.version, settings.program) == ("3.0", "44")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": "2.0a"}, "2.0b"),
        ({"url": "vtn.invalid"}, "must be like"),
        ({"url": "https://vtn.invalid:port"}, "must be like"),
        ({"url": "https://vtn.invalid/a b"}, "must be like"),
        ({"url": "https://ven:hunter2@vtn.invalid"}, "no user name"),
        ({"client_secret": "hunter2"}, "client_secret"),
        ({"client_id": "ven"}, "needs client_secret_file"),
        ({"key_file": "k"}, "needs cert_file"),
        ({"url": "http://vtn.invalid", **LOGIN}, "only over https"),
        ({"token_url": "http://vtn.invalid/token", **LOGIN}, "only over https"),
        ({"url": "http://vtn.invalid", "ca_file": "ca"}, "need an https"),
        ({"version": "2.0b"}, "needs ven_name"),
        ({"version": "2.0b", "ven_name": "v", **LOGIN}, "client_id has no use"),
        ({"version": "3.0", "targets": ["north"]}, "TYPE:value"),
        ({"min_level": 0}, "min_level"),
        ({"poll_seconds": float("nan")}, "poll_seconds"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ValueError, match=message) as caught:
        OpenAdrSettings(**USUAL | change)
    assert "hunter2" not in str(caught.value)


def run(code):
    return subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True
    ).stdout


def test_settings_load_no_protocol():
    loaded = set(run("import sys, agent.openadr.settings; print(*sys.modules)").split())
    assert not loaded & {"agent.openadr.client", "http.client", "openleadr"}


def test_only_version_2_needs_the_extra():
    printed = run("""
import pathlib, sys
sys.modules["openleadr"] = None
from agent.openadr.client import Clock, OpenAdrClient, OpenAdrSettings
for version in "3.1", "2.0b":
    settings = OpenAdrSettings(version=version, url="http://127.0.0.1", ven_name="v")
    try:
        OpenAdrClient(settings, pathlib.Path(), "shed", Clock(), print)
    except ValueError as error:
        print(error)
""")
    assert printed.startswith("OpenADR 2.0b needs the extra openadr2: run systemd/install --openadr2")
