"""`doctor` as a user who may not open one of the site's files."""

import io
import json
import multiprocessing
import os
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import pytest

from agent.cli import main
from agent.ledger.database import Ledger
from tests.rig import steady_file

NOBODY = 65534
ACCOUNT = '[accounts.main]\ntariff = "FD"\n'
METER = '[meters.{}]\nprofile = "eastron-sdm630"\nurl = "rtu://{}"\n'


def needing_sudo(site, user=None):
    if user and os.geteuid() == 0:
        os.setgroups([])
        os.setgid(user)
        os.setuid(user)
    with redirect_stdout(io.StringIO()) as out:
        main(["doctor", "--json", "--watch", "0.01", "--config", str(site / "etc/site.toml")])
    checks = json.loads(out.getvalue())["checks"]
    return [check["detail"] for check in checks if (check["remedy"] or "").startswith("use sudo")]


@pytest.fixture
def site(mosquitto):
    """Outside pytest's folder, which only its owner may enter."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for each in ("etc", "state"):
            (folder / each).mkdir()
        (folder / "etc/site.toml").write_text(
            f'database = "{folder}/state/ledger.db"\n{ACCOUNT}{METER.format("main", folder / "port")}'
            f'[mqtt]\nurl = "{mosquitto.url}"\nusername = "me"\npassword_file = "password"\n'
        )
        (folder / "etc/password").write_text("sesame")
        (folder / "port").touch()
        Ledger(folder / "state/ledger.db").close()
        yield folder


@pytest.mark.parametrize(
    ("closed", "mode"),
    [
        *((name, 0) for name in ("etc", "etc/site.toml", "etc/password", "state", "state/ledger.db", "port")),
        ("state", 0o555),
    ],
)
def test_it_says_to_use_sudo(site, closed, mode):
    assert needing_sudo(site) == []  # This also imports code that the other user may not read.
    for each in (site, *site.rglob("*")):
        os.chown(each, os.geteuid() or NOBODY, -1)
    (site / closed).chmod(mode)
    with multiprocessing.get_context("fork").Pool(1) as child:
        details = child.apply(needing_sudo, (site, NOBODY))
    assert any(str(site / closed) in detail for detail in details), details


def test_imported_history_is_no_sign_that_backups_are_behind(cli, tmp_path):
    meters = f'{METER.format("main", tmp_path / "a")}account = "main"\n{METER.format("oven", tmp_path / "b")}'
    (tmp_path / "meter-agent.toml").write_text(ACCOUNT + meters)
    history = steady_file(tmp_path / "oven.csv", "2026-01-01", "2026-01-05", kw=2)
    assert cli("import", "--meter", "oven", history).status == 0
    checks = json.loads(cli("doctor", "--json", "--watch", 0.01).out)["checks"]
    assert [check["status"] for check in checks if check["check"] == "ledger"] == ["ok"]
