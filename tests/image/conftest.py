"""The images, built and run with buildah. Only `make test-image` collects these tests."""

import os
import signal
import subprocess
from contextlib import ExitStack, suppress

import pytest

from tests.broker import eventually
from tests.debian import children, make_root, run
from tests.needs import program

collect_ignore_glob = [] if os.environ.get("TEST_IMAGE") else ["*"]

BASE = "localhost/meter-agent-base"
STOP_SECONDS = 45


@pytest.fixture(scope="session")
def build_flags(tmp_path_factory):
    """The base is made once, and stays in buildah's storage."""
    assert os.geteuid() == 0, "run `make test-image` as root"
    if subprocess.run(
        [program("buildah"), "inspect", "--type", "image", BASE], capture_output=True
    ).returncode:
        archive = make_root(tmp_path_factory.mktemp("base") / "base.tar")
        container = run("buildah", "from", "scratch")
        run("buildah", "add", container, archive, "/")
        run("buildah", "commit", "--rm", container, BASE)
    flags = ["--layers", "--pull-never", "--isolation=chroot", f"--build-arg=BASE={BASE}"]
    if certificates := os.environ.get("PIP_CERT"):
        flags += [f"--volume={certificates}:/run/pip.crt:ro", "--build-arg=PIP_CERT=/run/pip.crt"]
    return flags


@pytest.fixture(scope="session")
def image(build_flags):
    name = "localhost/meter-agent-test"
    run("make", "image", "BUILDER=buildah bud", f"IMAGE={name}", f"ARGS={' '.join(build_flags)}")
    return name


@pytest.fixture(scope="session")
def app_image(build_flags):
    name = "localhost/meter-agent-test-app"
    run("make", "ha-app")
    given = ["--build-arg=BUILD_VERSION=0.2.0", "--build-arg=BUILD_ARCH=amd64"]
    run("buildah", "bud", *build_flags, *given, "--tag", name, "build/ha-app/meter_agent")
    return name


class Container:
    """An image's entry point in a chroot, which shares this machine's network and processes."""

    def __init__(self, image, words, flags, log):
        self._name, self._log = run("buildah", "from", "--pull-never", image), log
        # buildah 1.28 would put an empty volume over the folder that a test mounts there.
        run("buildah", "config", "--volume=/data-", self._name)
        template = "{{range .OCIv1.Config.Entrypoint}}{{.}} {{end}}"
        entry = run("buildah", "inspect", "--format", template, self._name).split()
        command = ["buildah", "run", "--isolation=chroot", *flags, self._name, "--", *entry, *words]
        with log.open("w") as file:
            self._buildah = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        print(self.log)
        run("buildah", "rm", self._name)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def processes(self):
        """From buildah's own down to the entry point, and then the daemon."""
        found = [self._buildah.pid]
        for pid in found:
            found += children(pid)
        return found

    def signal(self, number):
        """An engine signals the entry point alone."""
        os.kill(self.processes[-2], number)

    def wait(self):
        return self._buildah.wait(STOP_SECONDS)

    def kill(self):
        if self._buildah.poll() is None:
            for pid in self.processes:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        self._buildah.wait()

    def says(self, words):
        eventually(lambda: words in self.log, what=f"the log to say {words!r}")


@pytest.fixture
def start(tmp_path_factory):
    with ExitStack() as stack:

        def start(image, *words, flags):
            log = tmp_path_factory.mktemp("container") / "log"
            return stack.enter_context(Container(image, words, flags, log))

        yield start
