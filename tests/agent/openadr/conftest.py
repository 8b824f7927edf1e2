import subprocess

import pytest

from tests.agent.openadr.rig import Rig
from tests.agent.openadr.vtn3 import SECRET, T0, Vtn3
from tests.needs import program


@pytest.fixture
def rigs(tmp_path):
    made = []

    def make(now, **settings):
        made.append(Rig(tmp_path, now, **settings))
        return made[-1]

    yield make
    for rig in made:
        rig.client.stop()


@pytest.fixture
def vtn():
    server = Vtn3()
    yield server
    server.close()


@pytest.fixture
def connect(rigs, vtn, tmp_path):
    """Makes a client of the 3.x server."""
    (tmp_path / "secret").write_text(SECRET + "\n")
    usual = {"url": vtn.url, "client_id": "ven", "client_secret_file": "secret"}
    return lambda now=T0, **settings: rigs(now, **({"version": vtn.version} | usual | settings))


@pytest.fixture(scope="session")
def certs(tmp_path_factory):
    """A folder with self-signed NAME.crt and NAME.key, for 127.0.0.1 unless named `elsewhere`."""
    folder = tmp_path_factory.mktemp("certs")
    for name, host in (("server", "IP:127.0.0.1"), ("ven", "IP:127.0.0.1"), ("elsewhere", "DNS:a.invalid")):
        options = f"req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -addext subjectAltName={host}"
        files = f"-keyout {name}.key -out {name}.crt"
        subprocess.run(
            [program("openssl"), *options.split(), *files.split()],
            cwd=folder,
            check=True,
            capture_output=True,
        )
    return folder
