"""A Debian system that boots under systemd-nspawn, with no network but its own loopback."""

import os
import signal
import subprocess
import tempfile
from pathlib import Path

from tests.broker import eventually
from tests.debian import children, run

PATIENCE = 120

# systemd-nspawn keeps files in /run and wants cgroup2 at /sys/fs/cgroup, so it gets both to itself.
# The cgroup namespace comes before that mount, which then shows the container's own cgroup alone.
# It looks for the top cgroup by process 1, so it gets process ids of its own too.
# If pytest is killed, the container ends with it.
BOOT = """
echo $$ >"$1/cgroup.procs" && shift
exec setpriv --pdeathsig KILL unshare --mount --cgroup --pid --kill-child --mount-proc sh -ec '
    mount -t tmpfs tmpfs /run
    mount -t cgroup2 cgroup2 /sys/fs/cgroup
    exec "$@"' sh "$@"
"""
FLAGS = (
    "--boot --register=no --keep-unit --private-network --link-journal=no --resolv-conf=off --timezone=off"
)


def new_cgroup():
    """One below this process's own."""
    mount = run("findmnt", "--first-only", "--noheadings", "--types=cgroup2", "--output=TARGET")
    own = Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip()
    return Path(tempfile.mkdtemp(prefix="meter-agent-test-", dir=mount + own))


class Container:
    def __init__(self, root, log):
        self.root, self._log = root, log
        self._cgroup = None

    def boot(self):
        # The root's own systemd-nspawn, with the root's libraries, so that this machine needs no systemd.
        (loader,) = self.root.glob("usr/lib/*/ld-linux*.so.?")
        libraries = f"{loader.parent}:{loader.parent}/systemd"
        nspawn = [loader, "--library-path", libraries, self.root / "usr/bin/systemd-nspawn", *FLAGS.split()]
        self._cgroup = new_cgroup()
        command = ["sh", "-ec", BOOT, "sh", self._cgroup, *nspawn, "--machine=pi", "--directory", self.root]
        with self._log.open("a") as file:
            self._nspawn = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file)
        eventually(self._has_booted, PATIENCE, "the container to boot")

    def _has_booted(self):
        assert self._nspawn.poll() is None, self._log.read_text()
        for pid in [pid for nspawn in children(self._nspawn.pid) for pid in children(nspawn)]:
            if Path(f"/proc/{pid}/root/run/dbus/system_bus_socket").exists():
                self._init = pid
                state = self.try_to("systemctl is-system-running --wait").stdout.strip()
                return state in ("running", "degraded")
        return False

    def shut_down(self):
        os.kill(self._init, signal.SIGRTMIN + 4)  # systemd's signal to power off
        self._nspawn.wait(PATIENCE)
        self.cut_power()

    def cut_power(self):
        """End every process at once, and remove the cgroups. The mounts go with the last process."""
        if not self._cgroup:
            return
        (self._cgroup / "cgroup.kill").write_text("1")
        self._nspawn.wait()
        eventually(lambda: "populated 0" in (self._cgroup / "cgroup.events").read_text())
        for folder, _, _ in os.walk(self._cgroup, topdown=False):
            Path(folder).rmdir()
        self._cgroup = None

    def try_to(self, line, user="root"):
        """Run shell in the user's home folder. systemd starts it, so it has only the container's rights."""
        enter = ["nsenter", f"--target={self._init}", "--all", "env", "--ignore-environment"]
        start = ["/usr/bin/systemd-run", "--quiet", "--pipe", "--wait", "--collect"]
        start += [f"--uid={user}", "--property=WorkingDirectory=~"]
        command = [*enter, *start, "sh", "-ec", line.replace("$", "$$")]
        return subprocess.run(command, input="", capture_output=True, text=True, timeout=5 * PATIENCE)

    def run(self, line, user="root"):
        done = self.try_to(line, user)
        assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
        return done.stdout.strip()

    def file(self, path):
        return self.root / path.lstrip("/")
