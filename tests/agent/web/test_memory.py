import platform
import re
import subprocess
import sys
from pathlib import Path

import pytest

from agent.web.serving.memory import return_freed_memory
from tests.needs import ROOT


def resident_mib():
    return int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is asked to give memory back")
def test_memory_freed_between_blocks_still_in_use_goes_back_to_the_system():
    blocks = [b"x" * 32_768 for _ in range(1000)]
    del blocks[::2]  # This frees 16 MiB.
    before = resident_mib()
    return_freed_memory()
    assert before - resident_mib() > 8


@pytest.mark.slow
def test_setup_and_a_paper_bill_load_neither_the_wizard_nor_an_xml_parser(tmp_path):
    script = """
import sys, pathlib
from tests.agent.web.served import Visited
with Visited(pathlib.Path(sys.argv[1])) as site:
    before = set(sys.modules)
    assert site.get("/setup").status == 200
    assert site.post("/paper-bill", kwh="1,440 kWh", start="2020-06-01").status == 400
    print(*set(sys.modules) - before)
"""
    loaded = subprocess.check_output([sys.executable, "-c", script, tmp_path], cwd=ROOT, text=True).split()
    assert "agent.commands.doctor" in loaded
    assert not {"agent.setup.wizard", "tomlkit", "defusedxml"} & set(loaded)
