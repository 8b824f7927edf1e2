"""What can be checked of the image and the app without building them. tests/image/ builds and runs both."""

import os
import subprocess
import tomllib

import yaml

from tests.needs import ROOT, program


def test_the_app_folder_holds_all_that_the_wheel_is_built_from(tmp_path):
    app = tmp_path / "app"
    subprocess.run([program("make"), "ha-app", f"APP={app}"], cwd=ROOT, check=True)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    assert yaml.safe_load((app / "config.yaml").read_text())["version"] == project["project"]["version"]
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    source = [*packages, "pyproject.toml", "README.md", "constraints.txt", "container/entrypoint"]
    own = ["Dockerfile", "DOCS.md", "start", "translations/en.yaml"]
    assert [name for name in source + own if not (app / name).exists()] == []
    assert {f"!{name}" for name in source} <= set((ROOT / ".dockerignore").read_text().split())


def test_the_supervisor_would_find_no_app_in_the_repository():
    for folder, folders, files in os.walk(ROOT):
        folders[:] = [name for name in folders if name != "build" and not name.startswith(".")]
        assert not {"config.yaml", "config.yml", "config.json"} & set(files), folder
