"""The installer takes wheels only, so a Pi needs one of every dependency. docs/install.md promises that."""

import pytest

from tests.needs import ROOT


@pytest.mark.parametrize("python", ["3.11", "3.13"])
@pytest.mark.parametrize("machine", ["aarch64", "armv7l"])
def test_every_dependency_has_a_wheel(download, cache, machine, python):
    # Bookworm has glibc 2.36, and takes a wheel that was built for any earlier one.
    platforms = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, 37))]
    folder = cache / f"wheels-{machine}-{python}"
    download(
        ROOT, folder, f"--python-version={python}", *(f"--platform={each}_{machine}" for each in platforms)
    )
    assert list(folder.glob(f"pydantic_core-*{machine}.whl"))
