import platform
import re
from pathlib import Path

import pytest

from agent.web.serving.memory import return_freed_memory


def resident_mib():
    return int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is asked to give memory back")
def test_memory_freed_between_blocks_still_in_use_goes_back_to_the_system():
    blocks = [b"x" * 32_768 for _ in range(1000)]
    del blocks[::2]  # This frees 16 MiB.
    before = resident_mib()
    return_freed_memory()
    assert before - resident_mib() > 8
