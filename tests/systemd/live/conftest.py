"""The container and what goes into it. Only `make test-systemd` collects these tests."""

import os
import shutil
import sys
import tomllib
from pathlib import Path
from zlib import crc32

import pytest

from tests.checkout import copy_of_project
from tests.debian import make_root, run
from tests.systemd.live.pi import Pi

collect_ignore_glob = [] if os.environ.get("TEST_SYSTEMD") else ["*"]

FIRST_RELEASE = "733fabf"
PACKAGES = (
    "systemd,systemd-sysv,systemd-container,dbus,python3-venv,"
    "mosquitto,mosquitto-clients,sudo,curl,procps,openssl,tzdata"
)


@pytest.fixture(scope="session")
def cache():
    folder = Path(os.environ["TEST_SYSTEMD"]).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@pytest.fixture(scope="session")
def debian(cache):
    archive = cache / f"debian-{crc32(PACKAGES.encode()):x}.tar"
    if not archive.exists():
        make_root(cache / "unfinished.tar", PACKAGES).rename(archive)
    return archive


@pytest.fixture(scope="session")
def sources(tmp_path_factory):
    """The project as it stands in `new`, and its first release in `old`."""
    folder = tmp_path_factory.mktemp("sources")
    copy_of_project(folder / "new")
    run("git", "archive", "--prefix=old/", f"--output={folder}/old.tar", FIRST_RELEASE)
    shutil.unpack_archive(folder / "old.tar", folder)
    return folder


@pytest.fixture(scope="session")
def download():
    def download(source, folder, *flags):
        """The wheels that installing `source` takes, at its pinned versions."""
        project = tomllib.loads((source / "pyproject.toml").read_text())
        wanted = project["project"]["dependencies"] + project["build-system"]["requires"]
        flags += ("--only-binary=:all:", f"--constraint={source}/constraints.txt", f"--dest={folder}")
        run(sys.executable, "-m", "pip", "download", *flags, *wanted)

    return download


@pytest.fixture(scope="session")
def wheels(cache, sources, download):
    for name in ("old", "new"):
        download(sources / name, cache / "wheels", "--python-version=3.11")
    return cache / "wheels"


@pytest.fixture(scope="module")
def booted(debian, sources, wheels, tmp_path_factory):
    """A Pi that has Mosquitto, and the two releases in its owner's home folder."""
    folder = tmp_path_factory.mktemp("pi")
    pi = Pi(folder / "root", folder / "console.log")
    try:
        pi.root.mkdir()
        run("tar", "--extract", "--numeric-owner", "--file", debian, "--directory", pi.root)
        shutil.copytree(wheels, pi.file("/srv/wheels"))
        shutil.copytree(sources, pi.file("/home/owner"))
        shutil.copy(Path(__file__).with_name("house.py"), pi.file("/srv"))
        pi.set_up()
        yield pi
    finally:
        pi.cut_power()
        shutil.rmtree(pi.root)


@pytest.fixture(autouse=True)
def journal(request):
    """pytest shows the service's log with a test that fails."""
    yield
    if "booted" in request.fixturenames:
        print(request.getfixturevalue("booted").journal()[-6000:])
