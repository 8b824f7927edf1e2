"""The installer, into a scratch root. One test walks the whole life, since each install takes a while."""

import json
import os
import re
import shutil
import signal
import sqlite3
import subprocess
import tempfile
import uuid
from contextlib import closing
from pathlib import Path

import pytest

from agent.ledger.database import Ledger
from drivers.model.clock import Clock
from drivers.simulator import SimulatedMeter, Simulator
from tests.broker import PATIENCE
from tests.checkout import copy_of_project
from tests.drivers.support import LOOPBACK, Steady
from tests.needs import ROOT, missing, program
from tests.rig import steady_file
from tests.systemd.support import NotifySocket, as_root, command

# Stands in for the running systemd, and leaves what works without one to the real systemctl.
SYSTEMCTL = """#!/bin/sh
echo "$3" >>{root}/controls
case $3 in
    enable | disable) exec {real} "$@" ;;
    restart) [ ! -e {root}/on-restart ] || sh {root}/on-restart ;;
esac
"""
# A virtualenv that starts with the installed one's libraries, so that an upgrade downloads none.
PYTHON = """#!/bin/sh
[ "$2" = venv ] || exec /usr/bin/python3 "$@"
/usr/bin/python3 -m venv --without-pip "$3" && cp -al {root}/opt/meter-agent/current/lib "$3"
"""


class Machine:
    def __init__(self, root):
        self.root = root
        self.source = copy_of_project(root / "source")
        self.state = root / "var/lib/meter-agent"
        self.config = root / "etc/meter-agent/meter-agent.toml"
        self.unit = root / "etc/systemd/system/meter-agent.service"
        self.launcher = root / "usr/local/bin/meter-agent"
        (root / "run/systemd/system").mkdir(parents=True)
        (root / "tools").mkdir()
        for name, script in (("systemctl", SYSTEMCTL), ("python", PYTHON)):
            (root / "tools" / name).write_text(script.format(root=root, real=program("systemctl")))
            (root / "tools" / name).chmod(0o755)
        self.environment = os.environ | {
            "PATH": f"{root}/tools:{os.environ['PATH']}",
            "PYTHON": "/usr/bin/python3",
            "PIP_COMPILE": "no",
            "METER_AGENT_CONFIG": str(self.config),
        }

    def run(self, *words, status=0):
        # The strictest umask that an administrator might have.
        done = subprocess.run(
            words, cwd=self.root, env=self.environment, umask=0o077, input="", capture_output=True, text=True
        )
        assert done.returncode == status, done.stderr
        return done

    def install(self, *flags, status=0):
        """Returns what it said, and what it asked of systemd."""
        (self.root / "controls").write_text("")
        done = self.run(self.source / "systemd/install", "--root", self.root, *flags, status=status)
        return done.stderr, (self.root / "controls").read_text().split()

    @property
    def releases(self):
        return list(self.root.glob("opt/meter-agent/release-*"))

    def kwh(self):
        return sum(bill["kwh"] for bill in json.loads(self.run(self.launcher, "bill", "--json").stdout))


@pytest.fixture
def machine():
    program("systemd-sysusers")
    if subprocess.run([program("env"), "/usr/bin/python3", "-c", "import ensurepip, tomllib"]).returncode:
        missing("python3-venv")
    root = Path(tempfile.mkdtemp()).resolve()  # pytest's own folders are closed to other users
    root.chmod(0o755)
    yield Machine(root)
    shutil.rmtree(root)


@pytest.mark.slow
@as_root
def test_install_use_upgrade_and_remove(machine, mosquitto, listener):
    with Simulator(LOOPBACK, {1: SimulatedMeter("eastron-sdm630", Steady(), Clock())}) as meter:
        install_for_the_first_time(machine, meter.url, mosquitto.url)
        use_as_root_before_the_first_start(machine)
        use_from_a_closed_home_folder(machine)
        follow_no_link_of_the_services(machine)
        reconcile_into_roots_config(machine)
        keep_no_capability(machine)
        run_as_the_unit_does(machine, listener)
    machine.environment["PYTHON"] = str(machine.root / "tools/python")
    fail_to_upgrade(machine)
    upgrade(machine)
    remove(machine)


def install_for_the_first_time(machine, meter, broker):
    (machine.root / "password").write_text("secret")
    flags = f"--url {meter} --tariff FD --mqtt {broker} --mqtt-username me --mqtt-password-file password"
    _, controls = machine.install("--", *flags.split(), "--web", "none")
    assert controls == ["daemon-reload", "enable", "restart", "is-active"]
    assert (machine.unit.parent / "multi-user.target.wants/meter-agent.service").is_symlink()
    assert "meter-agent.service" not in machine.run(program("systemd-analyze"), "verify", machine.unit).stderr
    owner, password = machine.state.stat(), machine.config.with_name("mqtt-password").stat()
    assert f"meter-agent:x:{owner.st_uid}:{owner.st_gid}:" in (machine.root / "etc/passwd").read_text()
    assert (password.st_uid, password.st_gid, password.st_mode & 0o777) == (0, owner.st_gid, 0o640)
    assert machine.config.stat().st_uid == 0


def use_as_root_before_the_first_start(machine):
    private = machine.root / "private"
    private.mkdir(0o700)
    steady_file(private / "usage.csv", "2025-07-01", "2025-07-02", kw=2).chmod(0o600)
    for line in (
        "doctor --watch 0.1",
        "import private/usage.csv",
        "event add --kind shed --start 2025-07-01T14:00 --end 2025-07-01T15:00",
        "status",
        "release",
        "backup",
        "backup private/copy.db",
    ):
        machine.run(machine.launcher, *line.split())
    made = list(machine.state.rglob("*"))
    assert {"ledger.db", "ledger.db.lock", "backups"} <= {path.name for path in made}
    assert {path.stat().st_uid for path in made} == {machine.state.stat().st_uid}
    assert (private / "copy.db").exists()


def sudo(machine, *words, status=0):
    """From the folder that only root can enter."""
    command = [machine.launcher, *words]
    options = {"cwd": machine.root / "private", "env": machine.environment, "text": True}
    done = subprocess.run(command, capture_output=True, **options)
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


def use_from_a_closed_home_folder(machine):
    private = machine.root / "private"
    assert "96 there already" in sudo(machine, "import", "usage.csv")
    (private / "out.csv").write_text("longer than the export\n" * 9999)
    sudo(machine, "export", "--output", "out.csv")
    assert len((private / "out.csv").read_text().splitlines()) == 97
    copy = Path(json.loads(sudo(machine, "backup", ".", "--json"))["path"])
    with Ledger(private / copy.name, create=False) as ledger:
        assert ledger.db["intervals"].count == 96
    assert "exists already" in sudo(machine, "backup", copy, status=2)
    assert "config itself" in sudo(machine, "export", "--output", machine.config, status=2)
    assert "[accounts.main]" in machine.config.read_text()


def follow_no_link_of_the_services(machine):
    """The service can put a link in place of anything in its folder."""
    roots = machine.root / "roots"
    roots.mkdir()
    aside = machine.root / "aside"
    for name, target, words, status in (
        ("ledger.db", roots / "made", ["import", "usage.csv"], 2),
        ("ledger.db.lock", roots / "made", ["release"], 2),
        ("backups", roots, ["backup"], 1),
        ("out.csv", roots / "made", ["export", "--output", machine.state / "out.csv"], 2),
        ("in.csv", machine.root / "private/usage.csv", ["bill", machine.state / "in.csv"], 2),
    ):
        link = machine.state / name
        link.touch()
        link.rename(aside)
        link.symlink_to(target)
        sudo(machine, *words, status=status)
        assert list(roots.iterdir()) == [], name
        link.unlink()
        aside.rename(link)


def reconcile_into_roots_config(machine):
    # 14.50 + 1,000 kWh x (13.4851¢ + 1¢) + 28.79 of fuel + 1.50, and 4% tax
    paper = ["reconcile", "--start=2026-07-01", "--end=2026-08-01", "--kwh=1000", "--total", "197.23"]
    text, before = machine.config.read_text(), machine.config.stat()
    files = set(machine.config.parent.iterdir())
    service = machine.state.stat()
    as_service = {"user": service.st_uid, "group": service.st_gid, "extra_groups": [], "cwd": "/"}

    # The service's user gains nothing by running the same command, even if it claims to answer root.
    for claim in ({}, {"METER_AGENT_ANSWERS_ROOT": "1"}):
        options = {"env": machine.environment | claim, "capture_output": True, "text": True, **as_service}
        done = subprocess.run([machine.launcher, *paper, "--write"], **options)
        assert claim or "cannot be written by this user" in done.stderr
    assert "price_shift = 0.01" in sudo(machine, *paper)
    assert "large shift" in sudo(machine, *paper[:-1], "900", "--write", status=2)
    assert machine.config.read_text() == text

    # Root's process would follow this link, so the refusal shows that it is not the one to open the ledger.
    ledger, hidden = machine.state / "ledger.db", machine.root / "private/ledger.db"
    ledger.rename(hidden)
    ledger.symlink_to(hidden)
    sudo(machine, *paper, "--write", status=2)
    hidden.replace(ledger)
    assert machine.config.read_text() == text

    # Nor does root write through a link that the service could have made.
    link = machine.state / "linked.toml"
    link.symlink_to(machine.config)
    assert "cannot be written" in sudo(machine, *paper, "--write", "--config", link, status=2)
    link.unlink()

    assert "systemctl reload" in sudo(machine, *paper, "--write")
    entry = 'from = "2026-07"\nprices_of = "2026-01"\nprice_shift = 0.01\n'
    assert machine.config.read_text() == f"{text}\n[[accounts.main.adjustments]]\n{entry}"
    after = machine.config.stat()
    assert (after.st_uid, after.st_gid, after.st_mode) == (0, before.st_gid, before.st_mode)
    assert set(machine.config.parent.iterdir()) == files
    assert {path.stat().st_uid for path in machine.state.glob("ledger*")} == {service.st_uid}
    assert "The bills agree" in sudo(machine, *paper)


def keep_no_capability(machine):
    command = [machine.launcher, "run"]
    with subprocess.Popen(command, cwd="/", env=machine.environment, stderr=subprocess.PIPE) as daemon:
        try:
            assert any(b"running site" in line for line in daemon.stderr)
            status = Path(f"/proc/{daemon.pid}/status").read_text()
            assert re.findall(r"Cap(?:Inh|Prm|Eff|Amb):\s0+\n", status) == re.findall(
                r"Cap[IPEA].*\n", status
            )
            assert Path(f"/proc/{daemon.pid}/mem").stat().st_uid == 0  # so the service cannot attach to it
        finally:
            daemon.terminate()


def run_as_the_unit_does(machine, listener):
    owner = machine.state.stat()
    user = {"user": owner.st_uid, "group": owner.st_gid, "extra_groups": [], "cwd": "/"}
    with (
        NotifySocket(f"@meter-agent-test-{uuid.uuid4()}") as systemd,
        subprocess.Popen(command("ExecStart", machine.unit), env=systemd.environment, **user) as daemon,
    ):
        try:
            assert systemd.next() == "READY=1"
            assert listener.wait("usage")["kw"] == 48
            assert "it is running, and answers" in machine.run(machine.launcher, "doctor").stdout
            daemon.send_signal(signal.SIGTERM)
            assert daemon.wait(PATIENCE) == 0
        finally:
            daemon.kill()
    subprocess.run(command("ExecStopPost", machine.unit), env={}, check=True, **user)


def fail_to_upgrade(machine):
    before, unit, source_unit = (
        machine.releases,
        machine.unit.read_text(),
        machine.source / "systemd" / machine.unit.name,
    )
    project = machine.source / "pyproject.toml"
    project.write_text("[")
    said, controls = machine.install(status=1)
    assert "called off" in said
    assert (controls, machine.releases) == ([], before)

    # This one installs, moves the ledger to a format that the old release refuses, and fails to start.
    project.write_text((ROOT / "pyproject.toml").read_text())
    source_unit.write_text(f"# Changed\n{source_unit.read_text()}")
    migrate = (
        f"import sqlite3; sqlite3.connect('{machine.state}/ledger.db').execute('PRAGMA user_version = 99')"
    )
    (machine.root / "on-restart").write_text(f'/usr/bin/python3 -c "{migrate}"; exit 1')
    _, controls = machine.install(status=1)
    assert controls == ["daemon-reload", "restart", "stop", "daemon-reload", "stop", "start"]
    assert (machine.releases, machine.unit.read_text()) == (before, unit)
    assert machine.kwh() == pytest.approx(48, abs=0.5)
    (aside,) = machine.state.glob("ledger.db.release-*-????")
    with closing(sqlite3.connect(aside)) as changed:
        assert changed.execute("PRAGMA user_version").fetchone() == (99,)
    (machine.root / "on-restart").unlink()


def upgrade(machine):
    before, config = machine.releases, machine.config.read_text()
    said, _ = machine.install("--", "--url", "none", "--tariff", "LPM")
    assert "is kept" in said
    assert machine.releases == [(machine.root / "opt/meter-agent/current").resolve()] != before
    assert machine.unit.read_text().startswith("# Changed")
    assert machine.config.read_text() == config
    assert machine.kwh() == pytest.approx(48, abs=0.5)


def remove(machine):
    kept = {path: path.read_bytes() for path in (machine.config, machine.state / "ledger.db")}
    assert machine.install("--remove")[1] == ["stop", "disable", "daemon-reload"]
    machine.install("--remove")
    assert not [*machine.root.glob("opt/*"), *machine.root.glob("usr/local/bin/*")]
    assert not list(machine.unit.parent.rglob("meter-agent.service"))
    assert {path: path.read_bytes() for path in kept} == kept


@pytest.mark.parametrize("flag", ["--purge", "--root"])
def test_a_bad_argument_changes_nothing(tmp_path, flag):
    done = subprocess.run(
        [ROOT / "systemd/install", "--root", tmp_path, flag], capture_output=True, text=True
    )
    assert done.returncode == 2
    assert flag in done.stderr
    assert not list(tmp_path.iterdir())
