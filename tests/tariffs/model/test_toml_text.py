import subprocess
import sys
import tomllib
from datetime import date
from decimal import Decimal

import pytest
import tomlkit

from tariffs.model.toml_text import add_at, comment_item, table_of, toml_item
from tests.needs import ROOT

TEXTS = [
    *(f"a{chr(code)}b" for code in [*range(0xA1), 0x2028, 0x202E, 0xFEFF, 0x1F50C, 0xE0001]),
    *("", '"""', "\\e", '\\"\x1b', "x\r\n[web]\nlisten = 1", "\\u0041\n"),
]


def test_text_stays_text_in_values_keys_headings_and_comments():
    for text in TEXTS:
        document = tomlkit.document()
        document.add(comment_item(text))
        add_at(document, ("top", text), table_of({text: toml_item([text, {text: text}])}))
        written = document.as_string()
        assert tomllib.loads(written) == {"top": {text: {text: [text, {text: text}]}}}
        assert written.replace("\n", "").isprintable()


@pytest.mark.parametrize(
    ("value", "written"),
    [
        (Decimal("0.0312500"), "0.03125"),
        (Decimal("100.00"), "100"),
        (Decimal("1E+3"), "1000"),
        (Decimal("-1E-9"), "-0.000000001"),
        (Decimal("0.1234567890123456789012345678901"), "0.1234567890123456789012345678901"),
        (40.0, "40"),
        (True, "true"),
        (date(2026, 1, 2), "2026-01-02"),
        ({"a": (1, 2), "b c": False}, '{ a = [1, 2], "b c" = false }'),
    ],
)
def test_a_value_is_written_as_a_person_would(value, written):
    assert toml_item(value).as_string() == written


def test_the_daemon_does_without_tomlkit():
    program = (
        "import sys, agent.cli, agent.commands.run, agent.service.daemon; assert 'tomlkit' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)
