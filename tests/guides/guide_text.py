"""A guide's text as steps, and the swap of its addresses for a test's own."""

import re

# Each alternative is one kind of step. The rest of a guide is prose.
STEP = re.compile(
    r"^```console\n(?P<console>(?s:.*?))^```"
    r"|^```(?:toml|text)\n(?P<typed>(?s:.*?))^```"
    r"|^```(?P<unknown>\w+)"
    r"|\b[Tt]ap\s\*\*(?P<tap>[^*]+)\*\*"
    r"|\b[Oo]pen\s`(?P<address>http[^`]+)`"
    r"|(?P<quote>(?:^>.*\n)+)"
    r"|^!\[.*\]\((?P<picture>.+)\)",
    re.MULTILINE,
)
_ADDRESS = re.compile(
    r"""\w+://[^\s"'/]+"""  # A URL, up to its path.
    r"|(?<![\w.])\d+(?:\.\d+){3}(?::\d+)?"  # An IPv4 address.
    r"|\[[\da-f]*:[\da-f:]*\]"  # An IPv6 address.
    r"|\b(?:localhost|[\w.-]+\.(?:local|lan|home|internal|com|org|net|io|sh))\b"
    r"|/dev/(?!null\b)\S+"
)
# These take a bare host name, which has no form to know it by.
_PLACE_FLAG = re.compile(r"--(?:url|mqtt|web|home-assistant)[ =](?!none\b)(\S+)")


class ForeignAddressError(Exception):
    pass


def localised(text, own):
    """`text` with each key of `own` replaced by its value. Any other address is refused."""
    text = _ADDRESS.sub(lambda found: own.get(found[0], found[0]), text)
    if foreign := {*_ADDRESS.findall(text), *_PLACE_FLAG.findall(text)} - set(own.values()):
        raise ForeignAddressError(f"{', '.join(sorted(foreign))} is no simulator of this test")
    return text


def commands_of(block):
    """Each command of a console block, with the output that is shown under it."""
    for part in re.split(r"(?m)^\$ ", block.replace("\\\n", " "))[1:]:
        command, _, shown = part.partition("\n")
        yield " ".join(command.split()), shown


def answers_of(guide):
    """The rows of the table of questions. An answer in backticks is typed as it stands."""
    table = re.search(r"(?m)^\| It asks .*\n.*\n((?:\|.*\n)+)", guide)
    rows = re.findall(r"(?m)^\| (.*?) \| (?:`(.*?)`)?.*\|$", table[1]) if table else []
    return list(rows)


def is_shown(shown, real):
    """Whether `shown` is all of `real`, spacing aside. "..." stands for anything that is left out."""
    parts = (re.escape(" ".join(part.split())) for part in shown.split("..."))
    return bool(re.fullmatch(".*".join(parts), " ".join(real.split())))
