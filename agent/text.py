"""Users' text files, in whatever encoding they were saved."""

import re
from pathlib import Path


def read_text(path: Path, limit_bytes: int) -> str:
    """The file's text with plain newlines. Raises ValueError if it is too large or is not text."""
    with path.open("rb") as file:
        size = path.stat().st_size
        data = file.read(limit_bytes + 1) if size <= limit_bytes else b""
    if max(size, len(data)) > limit_bytes:  # A pipe has no size, and is known by what was read.
        raise ValueError(f"{path} is larger than the limit of {limit_bytes:,} bytes")
    return decode(data, str(path))


def decode(data: bytes, name: str) -> str:
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"{name} is damaged: it starts as {encoding.upper()} text but is not") from None
        # Only the bytes that are not UTF-8 are taken as the Windows code page: files can mix the two.
        text = data.decode(errors="surrogateescape")
        for stray in set(re.findall("[\udc80-\udcff]", text)):
            text = text.replace(stray, bytes([ord(stray) & 0xFF]).decode("cp1252", errors="replace"))
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise ValueError(f"{name} is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def encoding_of(head: bytes) -> str:
    """The Unicode encoding that a file's first bytes show, by their mark or their pattern of zeros."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if head.startswith("\ufeff".encode(encoding)):
            return encoding
    even, odd = head[0:400:2], head[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8"


def read_secret(path: Path, key: str) -> str:
    """A password or key, named in errors by its config `key`. No error quotes the file."""
    try:
        secret = read_text(path, 1 << 16).strip()
    except OSError as error:
        raise ValueError(f"cannot read {key} {path}: {error.strerror}") from None
    except ValueError:
        raise ValueError(f"{key} {path} is not a short text file") from None
    if not secret:
        raise ValueError(f"{key} {path} is empty")
    return secret
