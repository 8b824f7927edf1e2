"""Each kind of JSON or TOML file that users bring, with the slips that are easily missed."""

import pytest

from tests.rig import steady_file

INVISIBLE = "invisible character there, U+00A0 (no-break space)"
TOML_SLIPS = [
    ("a = { b = 1, }", "trailing comma"),
    ("a = 1,", "trailing comma"),
    ("a = 1,  # why", "trailing comma"),
    ("a\u00a0= 1", INVISIBLE),
    ("a = 1\u200b", "U+200B (zero width space)"),
]
JSON_SLIPS = [
    ('[{"a": 1,\n}]', "trailing comma"),
    ('{"a": [1, 2, ]}', "trailing comma"),
    ('[{"a":\u00a01}]', INVISIBLE),
    ("[{\u201ca\u201d: 1}]", "curly quote"),
]


@pytest.mark.parametrize(("line", "cause"), TOML_SLIPS)
@pytest.mark.parametrize(
    "command",
    ["status --config bad.toml", "tariffs show bad.toml", "read --url tcp://127.0.0.1:1 --profile bad.toml"],
)
def test_toml(cli, tmp_path, command, line, cause):
    (tmp_path / "bad.toml").write_bytes(f'format = 1\r\nsecret = "hunter2"\r\n{line}\r\n'.encode())
    result = cli(*command.split())
    assert result.status == 2
    assert cause in result.err
    assert "line 3" in result.err
    assert "hunter2" not in result.err


@pytest.mark.parametrize(("text", "cause"), JSON_SLIPS)
@pytest.mark.parametrize(
    "command",
    ["bill bad.json --tariff FD", "bill usage.csv --tariff FD --events bad.json", "tariffs import bad.json"],
)
def test_json(cli, tmp_path, command, text, cause):
    steady_file(tmp_path / "usage.csv", "2025-07-01", "2025-07-02", kw=1)
    (tmp_path / "bad.json").write_text(text)
    result = cli(*command.split())
    assert result.status == 2
    assert cause in result.err


def test_another_slip_is_not_blamed_on_a_comma(cli, tmp_path):
    (tmp_path / "bad.toml").write_text("a = 1,000\n")
    assert "comma" not in cli("status", "--config", "bad.toml").err


def test_a_heading_that_comes_twice_is_explained(cli, tmp_path):
    (tmp_path / "bad.toml").write_text("[control]\ndry_run = true\n[control]\nstagger_seconds = 5\n")
    assert "put all of its keys under the first" in cli("status", "--config", "bad.toml").err
