"""`reconcile --write`."""

import os
from pathlib import Path

import pytest

from agent.setup.wizard.config_editor import ConfigEdit
from tests.rig import steady_file
from tests.systemd.support import as_root

CONFIG = Path("meter-agent.toml")
JULY = ("reconcile", "--start", "2026-07-01", "--end", "2026-08-01")
# 14.50 + 1,000 kWh x (13.4851¢ + 1¢) + 28.79 of fuel + 1.50, and 4% tax
WRITE = (*JULY, "--kwh", 1000, "--total", 197.23, "--write")
ACCOUNT = '[accounts.main]  # ours\ntariff = "FD"\n'
TABLE = '\n[[accounts.main.adjustments]]\nfrom = "2026-07"\nprices_of = "2026-01"\nprice_shift = 0.01\n'
INLINE = '{ from = "2026-07", prices_of = "2026-01", price_shift = 0.01 }'
MAY = '{ from = "2026-05", export_per_kwh = 0.03 }'
MAY_TABLE = '[[accounts.main.adjustments]]\nfrom = "2026-05"\nexport_per_kwh = 0.03\n'
BACKUP = "\n# Copies\n[backup]\nkeep = 3\n"

LAYOUTS = {
    "a table": (ACCOUNT + BACKUP, ACCOUNT + TABLE + BACKUP),
    "no last newline": (ACCOUNT.rstrip(), ACCOUNT + TABLE),
    "tables that stand apart": (
        ACCOUNT + MAY_TABLE + BACKUP + MAY_TABLE,
        ACCOUNT + MAY_TABLE + BACKUP + MAY_TABLE + TABLE,
    ),
    "dotted keys": (
        'accounts.main.tariff = "FD"\nsite = "s"\n' + BACKUP,
        'accounts.main.tariff = "FD"\nsite = "s"\n' + TABLE + BACKUP,
    ),
    "an empty array": (
        f"{ACCOUNT}adjustments = []  # none\n",
        f"{ACCOUNT}adjustments = [{INLINE}]  # none\n",
    ),
    "an array of lines": (
        f"{ACCOUNT}adjustments = [\n  {MAY},  # solar\n]\n",
        f"{ACCOUNT}adjustments = [\n  {MAY},  # solar\n  {INLINE},\n]\n",
    ),
    "an inline account": (
        '[accounts]\nmain = { tariff = "FD" }  # ours\n',
        f'[accounts]\nmain = {{ tariff = "FD", adjustments = [{INLINE}] }}  # ours\n',
    ),
    "all inline": (
        f'accounts = {{ main = {{ tariff = "FD", adjustments = [{MAY}] }} }}\n',
        f'accounts = {{ main = {{ tariff = "FD", adjustments = [{MAY}, {INLINE}] }} }}\n',
    ),
    "dotted keys inline": (
        'accounts = {main.tariff = "FD"}\n',
        f'accounts = {{main.tariff = "FD", main.adjustments = [{INLINE}]}}\n',
    ),
    "the same month, in other capitals": (
        f"{ACCOUNT}[[accounts.main.Adjustments]]\n  From = '2026-07'\n  Price_Shift = 0.07  # mine\n",
        f"{ACCOUNT}[[accounts.main.Adjustments]]\n  From = '2026-07'\n  Price_Shift = 0.01  # mine\n"
        '  prices_of = "2026-01"\n',
    ),
    "the same month, inline": (
        f'{ACCOUNT}adjustments = [{{ from = "2026-07", export_per_kwh = 0.03 }}]\n',
        f"{ACCOUNT}adjustments = [{INLINE.replace('prices_of', 'export_per_kwh = 0.03, prices_of')}]\n",
    ),
}


@pytest.mark.parametrize(("before", "after"), LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_is_kept_and_a_second_run_changes_nothing(cli, before, after):
    CONFIG.write_text(before)
    outcome = cli(*WRITE)
    assert CONFIG.read_text() == after, outcome.err
    assert "price_shift = 0.01" in outcome.out and "reload" in outcome.out
    assert cli(*WRITE, "--json").json["written"] is False
    assert CONFIG.read_text() == after


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_the_encoding_and_line_endings_are_kept(cli, encoding, newline):
    def saved(text):
        return f"# 3¢ café\n{text}".replace("\n", newline).encode(encoding)

    CONFIG.write_bytes(saved(ACCOUNT + BACKUP))
    assert cli(*WRITE).status == 0
    assert CONFIG.read_bytes() == saved(ACCOUNT + TABLE + BACKUP)


def test_mixed_line_endings_stay_mixed(cli):
    CONFIG.write_bytes(f"# One\r\n{ACCOUNT}".encode())
    cli(*WRITE)
    assert CONFIG.read_bytes() == f"# One\r\n{ACCOUNT}{TABLE}".encode()


@as_root
def test_a_link_stays_a_link_and_the_file_keeps_its_owner_and_mode(cli):
    real = Path("kept/real.toml")
    real.parent.mkdir()
    real.write_text(ACCOUNT)
    os.chown(real, 1234, 4321)
    real.chmod(0o640)
    CONFIG.symlink_to(real)
    cli(*WRITE)
    status = real.stat()
    assert (status.st_uid, status.st_gid, status.st_mode & 0o777) == (1234, 4321, 0o640)
    assert (CONFIG.is_symlink(), real.read_text()) == (True, ACCOUNT + TABLE)
    assert list(real.parent.iterdir()) == [real]


def test_an_old_shift_of_the_same_month_is_not_left_on_top_of_the_new_prices(cli):
    CONFIG.write_text(f'{ACCOUNT}adjustments = [{{ from = "2026-07", price_shift = 0.07 }}]\n')
    assert "price_shift = 0 (it was 0.07)" in cli(*JULY, "--kwh", 1000, "--total", 186.83, "--write").out


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", "past_peaks = { 2025-09 = 500 }\n"),
        ("past_peaks.2024-07 = 9  # old\n", "past_peaks.2024-07 = 9  # old\npast_peaks.2025-09 = 500\n"),
        ("[accounts.main.past_peaks]\n", "[accounts.main.past_peaks]\n2025-09 = 500\n"),
    ],
)
def test_a_peak_joins_the_others(tmp_path, before, after):
    path = tmp_path / CONFIG
    path.write_text(ACCOUNT + before)
    assert ConfigEdit(path, "main", {"past_peaks": {"2025-09": 500}}).data.decode() == ACCOUNT + after


def test_read_dates_keep_their_comments(cli):
    CONFIG.write_text(f"{ACCOUNT}read_dates = [\n  2026-05-04,  # late\n]\n")
    cli(
        "reconcile",
        "--start",
        "2026-06-09",
        "--end",
        "2026-07-09",
        "--kwh",
        1000,
        "--total",
        186.83,
        "--write",
    )
    dates = "  2026-05-04,  # late\n  2026-06-09,\n  2026-07-09,\n"
    assert CONFIG.read_text() == f"{ACCOUNT}read_dates = [\n{dates}]\n"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--kwh 1488 --total 280 usage.csv", "no setting explains"),
        ("--kwh 1000 --total 3", "no setting explains"),
        ("--kwh 1000 --total 900", "large shift"),
        ("--kwh 1000 --total 197.23 --tariff LPS", "not on that --tariff"),
    ],
)
def test_what_is_not_explained_is_not_written(cli, flags, cause):
    CONFIG.write_text(ACCOUNT)
    steady_file(Path("usage.csv"), "2026-07-01", "2026-08-01", kw=1)
    outcome = cli(*JULY, *flags.split(), "--write")
    assert (outcome.status, CONFIG.read_text()) == (2, ACCOUNT)
    assert cause in outcome.err


def test_a_failing_disk_leaves_the_config_whole(cli, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    CONFIG.write_text(ACCOUNT)
    monkeypatch.setattr("os.fsync", fail)
    assert cli(*WRITE).status == 1
    assert (CONFIG.read_text(), list(Path().iterdir())) == (ACCOUNT, [CONFIG])


def test_an_edit_sets_only_billing_keys_and_undoes_nobodys_change(tmp_path):
    path = tmp_path / CONFIG
    path.write_text(ACCOUNT)
    with pytest.raises(ValueError, match="does not set openadr"):
        ConfigEdit(path, "main", {"openadr": {}})
    edit = ConfigEdit(path, "main", {"contract_capacity": 5})
    path.write_text(ACCOUNT + BACKUP)
    with pytest.raises(ValueError, match="changed meanwhile"):
        edit.save()
