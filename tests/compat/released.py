"""The folders that releases wrote, and how today's answers are held against theirs."""

import gzip
import shutil
from pathlib import Path

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/offered.toml"))
assert RELEASES


def unpack(release, folder):
    """A copy of the release's files as a user would have them. Returns the site's config."""
    shutil.copytree(release, folder, dirs_exist_ok=True)
    (folder / "ledger.db").write_bytes(gzip.decompress((release / "ledger.db.gz").read_bytes()))
    return folder / "site.toml"


def without_additions(today, then):
    """Today's answer, less the fields that the release did not have."""
    if isinstance(today, dict) and isinstance(then, dict):
        return {key: without_additions(today[key], then[key]) for key in then if key in today}
    if isinstance(today, list) and isinstance(then, list) and len(today) == len(then):
        return [without_additions(*pair) for pair in zip(today, then, strict=True)]
    return today
