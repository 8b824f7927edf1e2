"""Installed from a wheel or a git URL into a fresh virtualenv, it does the job away from the checkout."""

import json
import os
import re
import subprocess
import sys
import tomllib
import venv
from urllib.request import urlopen

import pytest

from tests.broker import PATIENCE
from tests.checkout import copy_of_project
from tests.needs import ROOT, free_port, program
from tests.rig import steady_file, write_config

ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "GIT_"))}


def run(*words, cwd):
    done = subprocess.run(words, cwd=cwd, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def wheel(source):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "dist", ".", cwd=source)
    return next(source.glob("dist/*.whl"))


def git_url(source):
    git = [program("git"), "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "Everything"]):
        run(*git, *words, cwd=source)
    return f"git+{source.as_uri()}"


def package_files(folder):
    packages = ("agent", "compat", "drivers", "tariffs")
    files = (path for package in packages for path in (folder / package).rglob("*"))
    return {path.relative_to(folder) for path in files if path.is_file() and path.suffix != ".pyc"}


@pytest.mark.slow
@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_installed_copy_does_the_job(package, tmp_path, mosquitto, listener):
    source, environment = copy_of_project(tmp_path / "source"), tmp_path / "venv"
    files = package_files(source)
    venv.create(environment, symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", environment / "bin/python", "install", "--no-compile"]
    run(*pip, "--only-binary", ":all:", "-c", ROOT / "constraints.txt", package(source), cwd=tmp_path)
    source.rename(tmp_path / "gone")
    assert package_files(next(environment.glob("lib/*/site-packages"))) == files

    agent = environment / "bin/meter-agent"
    steady_file(tmp_path / "july.csv", "2025-07-01", "2025-08-01", kw=1)
    (july,) = json.loads(run(agent, "bill", "july.csv", "--tariff", "FD", "--json", cwd=tmp_path))
    assert july["total"] == 89.28  # $14.50, and 744 kWh at 10.0511 cents

    meter, page = f"tcp://127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
    write_config(tmp_path, broker=mosquitto.url, url=meter, poll=0.2, more=f'[web]\nlisten = "{page}"')
    lines = ["simulate", "--url", meter, "--load", "store"], ["run"]
    processes = [subprocess.Popen([agent, *line], cwd=tmp_path, env=ENVIRONMENT) for line in lines]
    try:
        published = listener.wait("bill", lambda bill: bill["kwh"] > 0, 2 * PATIENCE)
        assert b"<html" in urlopen(f"http://{page}/", timeout=PATIENCE).read()
        bills = json.loads(run(agent, "bill", "--json", cwd=tmp_path))
        assert sum(bill["kwh"] for bill in bills) >= published["kwh"] - 0.001
        assert bills[-1]["tariff"] == published["tariff"] == "alabama-power/XFDT"
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_every_dependency_is_pinned_and_no_host_is_named():
    def name(requirement):
        return re.sub(r"[_.]", "-", re.match(r"[\w.-]+", requirement)[0]).lower()

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [*project["dependencies"], *extras["demo"], *extras["dev"], *extras["openadr2"]]
    pins = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    assert [pin for pin in pins if not re.fullmatch(r"[\w-]+==[\w.]+( ; [^/]+)?", pin)] == []
    assert set(map(name, wanted)) - set(map(name, pins)) == set(), "run `make constraints`"
