import os
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.model.clock import Clock
from drivers.model.errors import MeterError, ProfileError
from drivers.registers.profile_loader import MAX_BYTES, builtin_ids, load_profile, parse_profile
from drivers.simulator import SimulatedMeter
from tests.drivers.support import Steady, Words, flat, meter
from tests.needs import ROOT

HEAD = 'format = 1\nname = "Zähler"\n'
GOOD = HEAD + '[points]\nkw = { address = 4, type = "f32" }\n'
FUZZ = settings(max_examples=400, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_files_as_editors_save_them(tmp_path, encoding, newline):
    (tmp_path / "own.toml").write_bytes(GOOD.replace("\n", newline).encode(encoding))
    profile = load_profile("own.toml", tmp_path)
    assert (profile.name, profile.points["kw"].address) == ("Zähler", [4])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "must start with format = 1"),
        (GOOD.replace("= 1", "= 2"), "format 2, and this version reads only format 1"),
        (GOOD + "kvar = {", "not valid TOML"),
        (HEAD, "give either [points]"),
        (GOOD.replace("address", "adress"), "points.kw.adress: unknown key (did you mean address?)"),
        (GOOD.replace("kw", "watts"), "points.watts: unknown quantity; choose from kw"),
        (GOOD.replace("kw", "volts"), "must include kw or import_wh"),
        (GOOD.replace("f32", "float"), "points.kw.type: Input should be 'u16'"),
        (GOOD.replace("4", "400001"), "less than or equal to 65535"),
        (GOOD.replace("4", "65535"), "runs past address 65535"),
        (GOOD.replace(" }", ", scale = 0 }"), "points.kw.scale: must be a number other than zero"),
        (GOOD.replace(" }", ", scale = nan }"), "points.kw.scale"),
        (GOOD.replace(" }", ', scale = "power" }'), "kw names the scale 'power'"),
        (GOOD.replace(" }", ', sentinels = ["FFFF"] }'), "has 8 hexadecimal digits"),
        (GOOD.replace(" }", ", rollover = 10 }"), "kw is not a counter"),
        (GOOD + 'kvar = { address = 5, type = "f32" }', "f32 at address 5 overlaps"),
        (GOOD + '[scales]\na = { address = 0, table = { 1 = "a" }, typical = 1 }', "a names the scale 'a'"),
        (HEAD + 'extends = "../own"', "there is no profile '../own'"),
        ("a = " + "[\n" * 5000, "nested too deeply"),
        ("a." * 5000 + "a = 1", "a line is longer"),
        (GOOD + "#\n" * MAX_BYTES, "larger than 65536 bytes"),
    ],
    ids=lambda value: value[:40],
)
def test_errors_name_the_file_and_the_cause(text, cause):
    with pytest.raises(ProfileError, match=f"^profile own.toml: .*{re.escape(cause)}"):
        parse_profile(text.encode(), "own.toml")


def test_a_legacy_code_page_is_not_guessed():
    with pytest.raises(ProfileError, match="line 2 is not UTF-8"):
        parse_profile(GOOD.encode("cp1252"), "own.toml")


def test_names_that_find_no_profile(tmp_path):
    os.mkfifo(tmp_path / "pipe.toml")
    with pytest.raises(ProfileError, match="did you mean eastron-sdm630"):
        load_profile("eastron-sdm-630")
    for name in ("absent.toml", "pipe.toml", ".", "a\0.toml", "x" * 5000):
        with pytest.raises(ProfileError):
            load_profile(name, tmp_path)


def test_ids_take_any_letter_case():
    assert load_profile("SunSpec") == load_profile("sunspec")


def test_the_manuals_examples_read_as_it_says(tmp_path):
    examples = re.findall(r"```toml\n(format = 1.*?)```", (ROOT / "docs/meter-profiles.md").read_text(), re.S)
    first, extended = (tmp_path / f"{index}.toml" for index in range(2))
    for path, text in zip((first, extended), examples, strict=True):
        path.write_text(text)
    found = flat(meter(first).read(Words({100: "3A98 0000", 200: "0000 04D2", 300: "FFFF"})))
    assert (found["kw"], found["import_wh"]) == pytest.approx((15, 123_400))
    assert SimulatedMeter(str(first), Steady(), Clock()).reading_of(Steady().now).values["kw"] == 48
    assert "export_varh" not in load_profile(str(extended)).points


@FUZZ
@given(st.binary(max_size=200) | st.text(max_size=200).map(lambda text: (HEAD + text).encode()))
def test_arbitrary_bytes_raise_only_profile_errors(data):
    with pytest.raises(ProfileError):
        parse_profile(data, "fuzz")


TOKEN = re.compile(r'"[^"\n]*"|\b\d[\w.]*|true|false|\b[a-z_]+(?= =)')
ODD = [
    "0",
    "-1",
    "1",
    "65535",
    "1e308",
    "1e-15",
    "inf",
    "true",
    "false",
    "[]",
    "{}",
    "[[1]]",
    "9" * 400,
    '""',
]
ODD += ['"f64"', '"u16"', '"power"', "1979-05-27", "net_wh", "rollover", "table", "points", "[1, 2]"]


@FUZZ
@given(st.sampled_from(builtin_ids()), st.data())
def test_a_mangled_profile_is_refused_or_works(tmp_path_factory, name, data):
    text = (ROOT / f"drivers/profiles/{name}.toml").read_text()
    for _ in range(data.draw(st.integers(1, 2))):
        token = data.draw(st.sampled_from(list(TOKEN.finditer(text))))
        text = text[: token.start()] + data.draw(st.sampled_from(ODD)) + text[token.end() :]
    path = tmp_path_factory.getbasetemp() / "mangled.toml"
    path.write_text(text)
    try:
        reader = meter(path)
        reading = reader.read(Words({0: "0003" * 20}, reader.profile.function))
    except (ProfileError, MeterError):
        return
    assert all(abs(value) < float("inf") for value in flat(reading).values())
