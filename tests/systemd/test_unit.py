"""The unit by systemd's own tools, and the real daemon's system calls against the unit's limits."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from urllib.request import urlopen

import pytest

from agent.config.reader import USUAL_PLACES
from drivers.model.clock import Clock
from drivers.simulator import SimulatedMeter, Simulator
from tests.broker import PATIENCE, Mosquitto, eventually
from tests.drivers.support import Steady, cable
from tests.needs import free_port, program
from tests.rig import write_config
from tests.systemd.support import UNIT, NotifySocket, command, settings

NOBODY = 65534


def analyze(*words):
    done = subprocess.run([program("systemd-analyze"), *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def test_it_verifies(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace(command("ExecStart")[0], sys.executable))
    # A misspelt key is only a warning.
    assert UNIT.name not in analyze("verify", unit).stderr


def test_its_exposure_is_at_most_2():
    score = re.search(r"exposure level for \S+ ([\d.]+)", analyze("security", "--offline=true", UNIT).stdout)
    assert float(score[1]) <= 2.0


def test_it_waits_for_no_connection_clock_or_device_and_never_gives_up():
    needed = " ".join(line for key in ("After", "Wants", "Requires", "BindsTo") for line in settings(key))
    # Debian's Mosquitto may itself wait for a connection.
    assert not re.search(r"online|time-s|\.device|mosquitto", needed)
    assert (settings("Restart"), settings("StartLimitIntervalSec")) == (["always"], ["0"])


def test_it_uses_the_config_that_the_commands_find():
    assert command("ExecStart")[-1] == command("ExecStopPost")[-1] == str(USUAL_PLACES[-1])


def calls_in(names):
    """System calls, from their names and systemd's @groups of them."""
    calls = {name for name in names if name[0] != "@"}
    if groups := set(names) - calls:
        calls |= calls_in(re.findall(r"(?m)^ +([@\w-]+)$", analyze("syscall-filter", *groups).stdout))
    return calls


def allowed_calls():
    allowed = set()
    for line in settings("SystemCallFilter"):
        named = calls_in(line.lstrip("~").split())
        allowed = allowed - named if line[0] == "~" else allowed | named
    return allowed


def tls_broker(folder):
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=broker -addext subjectAltName=DNS:localhost"
    files = "-keyout broker.key -out broker.crt"
    openssl = [program("openssl"), *request.split(), *files.split()]
    subprocess.run(openssl, cwd=folder, check=True, capture_output=True)
    return Mosquitto(
        folder, f"allow_anonymous true\ncertfile {folder}/broker.crt\nkeyfile {folder}/broker.key"
    )


def traced_life(folder, state):
    """The calls of a daemon on a serial meter with TLS and the page: start, serve, reload and stop."""
    page, trace = f"127.0.0.1:{free_port()}", folder / "trace"
    with (
        tls_broker(folder) as broker,
        cable() as (near, far),
        Simulator(far, {1: SimulatedMeter("eastron-sdm630", Steady(), Clock())}),
        NotifySocket(f"@{page}") as systemd,
    ):
        config = write_config(
            folder,
            broker=f"mqtts://localhost:{broker.port}",
            mqtt='ca_file = "broker.crt"',
            url=near,
            poll=0.2,
            more=f'[web]\nlisten = "{page}"',
        )
        config.write_text(f'database = "{state}/ledger.db"\n{config.read_text()}')
        user = []
        if os.geteuid() == 0:  # It may still read anything, as Python itself may be in root's home.
            for path in (state, re.search("/dev/[^?]+", near)[0]):
                os.chown(path, NOBODY, NOBODY)
            read = "--inh-caps +dac_read_search --ambient-caps +dac_read_search"
            user = f"setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups {read}".split()
        daemon = [sys.executable, "-B", "-m", "agent", "run", "--config", config]
        # With -D the daemon, not strace, is our child.
        strace = [program("strace"), "-Dfy", "-o", trace]
        # sqlite-utils loads numpy wherever it finds it, as after `make bench`. An install has none.
        (folder / "numpy.py").write_text("raise ImportError")
        paths = f"{folder}:{os.environ.get('PYTHONPATH', '')}"
        environment = os.environ | systemd.environment | {"STATE_DIRECTORY": str(state), "PYTHONPATH": paths}
        with subprocess.Popen([*strace, *user, *daemon], env=environment) as process:
            try:
                for signal_number, said in ((signal.SIGHUP, "RELOADING=1"), (signal.SIGTERM, "STOPPING=1")):
                    assert systemd.next(3 * PATIENCE) == "READY=1"
                    eventually(lambda: healthy(page), what="the meter and the broker")
                    assert b"<html" in urlopen(f"http://{page}/", timeout=PATIENCE).read()
                    process.send_signal(signal_number)
                    assert systemd.next() == said
                assert process.wait(PATIENCE) == 0
            finally:
                process.kill()
    text = trace.read_text(errors="replace")
    return text[text.index(f'execve("{sys.executable}"') :]


def healthy(page):
    try:
        return urlopen(f"http://{page}/healthz", timeout=PATIENCE).status == 200
    except OSError:
        return False


@pytest.mark.slow
def test_the_daemon_does_nothing_that_the_unit_forbids(tmp_path):
    state = tmp_path / "state"
    state.mkdir()
    trace = traced_life(tmp_path, state)
    calls = re.findall(r"(?m)^\d+ +(\w+)\((.*)", trace)
    names = {name for name, _ in calls}
    assert {"ioctl", "connect", "listen", "flock"} <= names
    assert names - allowed_calls() == set()

    families = set(re.findall(r"socket(?:pair)?\((AF_\w+)", trace))
    assert "AF_INET" in families
    assert families <= set(settings("RestrictAddressFamilies")[0].split())

    # MemoryDenyWriteExecute
    assert not re.search(r"mmap2?\(.*PROT_WRITE\|PROT_EXEC|mprotect\(.*PROT_EXEC", trace)

    # ProtectSystem=strict
    written = {
        Path(re.search('"(.*?)"', rest)[1])
        for name, rest in calls
        if re.match("mkdir|unlink|rename", name)
        or (name == "openat" and re.search("O_WRONLY|O_RDWR|O_CREAT", rest))
    }
    assert state / "ledger.db" in written
    assert [path for path in written if not (path.is_relative_to(state) or path.match("/dev/pts/*"))] == []
