import pytest

from agent.text import read_text


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_is_the_same_however_it_was_saved(tmp_path, encoding, newline):
    text = 'site = "Café €"\nunit = 1\n'
    (tmp_path / "file").write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "file", 1000) == text


def test_one_stray_byte_does_not_spoil_the_rest(tmp_path):
    (tmp_path / "file").write_bytes("Café ".encode() + b"\xb0F")
    assert read_text(tmp_path / "file", 1000) == "Café °F"


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"x" * 11, "limit of 10 bytes"), (b"\x7fELF\0\1\1", "not a text file"), (b"\xff\xfea\0b", "damaged")],
)
def test_what_is_not_text_is_refused(tmp_path, data, message):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read_text(tmp_path / "file", 10)
