"""Giving the system back the memory that a page has finished with.

glibc would keep it for good, in a heap for each thread. With another C library, these do nothing.
"""

import ctypes
import platform

_M_ARENA_MAX = -8
_glibc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def share_one_heap() -> None:
    """Call it before the threads start. Python runs them in turn, so they gain nothing from a heap each."""
    if _glibc:
        _glibc.mallopt(_M_ARENA_MAX, 1)


def return_freed_memory() -> None:
    if _glibc:
        _glibc.malloc_trim(0)
