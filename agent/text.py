from datetime import datetime, tzinfo
from pathlib import Path


def read_text(path: Path, limit_bytes: int) -> str:
    if path.stat().st_size > limit_bytes:
        raise ValueError(f"{path} is larger than {limit_bytes} bytes")
    return path.read_text(encoding="utf-8-sig")


def parse_time(text: str, zone: tzinfo) -> float:
    moment = datetime.fromisoformat(text)
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
