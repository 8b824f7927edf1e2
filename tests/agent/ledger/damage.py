"""What an SD card does to a file."""

import os

PAGE = 4096


def overwrite(path, offset, size):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"\xa5" * size)


def middle_pages(path):
    pages = path.stat().st_size // PAGE
    overwrite(path, pages // 4 * PAGE, pages // 2 * PAGE)


DAMAGE = {
    "header": lambda path: overwrite(path, 0, 100),
    "middle pages": middle_pages,
    "truncated": lambda path: os.truncate(path, path.stat().st_size // 2 + 100),
    "emptied": lambda path: os.truncate(path, 0),
}
