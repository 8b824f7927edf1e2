"""`import`, `export` and `rebill`."""

import argparse
import json
import sqlite3

import openpyxl
import pytest

from agent.commands import import_export
from tests.rig import SELDOM, Rig, iso, steady_file, write_config

LPM = 'tariff = "LPM"'


def intervals(cli):
    return [row.split(",") for row in cli("export").out.splitlines()[1:]]


def test_importing_twice_changes_nothing(cli, tmp_path):
    write_config(tmp_path)
    file = steady_file(tmp_path / "day.csv", "2026-07-01 00:00", "2026-07-02 00:00", kw=2)
    assert cli("import", file, "--json").json["added"] == 96
    again = cli("import", file, "--json").json
    assert (again["added"], again["improved"], again["unchanged"]) == (0, 0, 96)
    assert cli("bill", "--json").json[0]["kwh"] == 48


def test_an_import_that_fails_part_way_leaves_nothing(cli, tmp_path):
    write_config(tmp_path)
    cli("event", "add", "--kind", "shed", "--start", "2030-01-01 00:00", "--end", "2030-01-01 01:00")
    ledger = sqlite3.connect(tmp_path / "ledger.db")
    ledger.execute(
        "CREATE TRIGGER fail BEFORE INSERT ON intervals WHEN (SELECT count(*) FROM intervals) = 50"
        " BEGIN SELECT RAISE(FAIL, 'worn card'); END"
    )
    ledger.close()
    result = cli("import", steady_file(tmp_path / "day.csv", "2026-07-01 00:00", "2026-07-02 00:00", kw=2))
    assert (result.status, "worn card" in result.err, intervals(cli)) == (1, True, [])


def test_an_import_improves_estimates_and_never_replaces_measurements(cli, tmp_path):
    with Rig(write_config(tmp_path), "2026-07-01 00:00", SELDOM) as rig:
        rig.run("2026-07-01 01:00", kw=4)
        rig.away.add("main")
        rig.run("2026-07-01 01:59:50", kw=4)
        rig.away.clear()
        rig.run("2026-07-01 03:00", kw=4)
        file = steady_file(tmp_path / "utility.csv", "2026-07-01 00:00", "2026-07-01 04:00", kw=8)
        counts = cli("import", file, "--json").json
        assert (counts["kept"], counts["improved"], counts["added"]) == (8, 4, 4)
        rig.run("2026-07-01 04:00", kw=4)
        latest = {message["start"]: message for message in rig.broker.payloads("interval")}
        assert [(each["kw"], each["quality"], each["revision"]) for each in latest.values()] == (
            [(4, "measured", 1)] * 4
            + [(8, "imported", 2)] * 4
            + [(4, "measured", 1)] * 4
            + [(4, "measured", 2)] * 4
        )
        assert rig.broker.last("bill")["kwh"] == 20


def test_imported_history_feeds_the_ratchet_of_the_running_daemon(cli, tmp_path):
    with Rig(write_config(tmp_path, LPM), "2026-12-10 00:00") as rig:
        rig.run(1800, kw=100)
        assert rig.broker.last("bill")["billing_demand"] == pytest.approx(100, abs=0.01)
        cli("import", steady_file(tmp_path / "summer.csv", "2026-07-16 15:00", "2026-07-16 16:00", kw=476))
        rig.run(20, kw=100)
        assert rig.broker.last("bill")["billing_demand_reason"] == "90% of 476 kW on 2026-07-16 15:00"


def test_imported_history_feeds_the_winter_step(cli, tmp_path):
    write_config(tmp_path, 'tariff = "XRETL-M"')
    cli(
        "import",
        steady_file(tmp_path / "summer.csv", "2020-06-01 00:00", "2020-11-01 00:00", kw=10, minutes=60),
    )
    october = cli("bill", "--month", "2020-10", "--json").json[0]
    # 88 weekdays less Labor Day, of 7 on-peak hours at 10 kW, times 0.30.
    assert 1827 in [line["quantity"] for line in october["lines"]]


def test_hourly_prices_are_imported_and_priced(cli, tmp_path):
    write_config(tmp_path, 'tariff = "RTP"')
    (tmp_path / "prices.csv").write_text(f"start,price\n{iso('2026-07-01 14:00')},0.0612\n")
    assert cli("import", "prices.csv", "--json").json == {"hours": 1, "changed": 1}
    assert cli("import", "prices.csv", "--json").json == {"hours": 1, "changed": 0}
    assert (
        cli("price", "--at", "2026-07-01 14:30", "--json").json["price"] == 0.09359168
    )  # with 2.8792 cents for fuel and 4% tax


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.csv", "out.json", "out.xlsx"])
def test_an_export_reads_back(cli, tmp_path, name):
    with Rig(write_config(tmp_path, LPM), "2026-11-01 00:00", SELDOM) as rig:
        rig.run("2026-11-01 03:00", kw=33.3, kvar=9)
        rig.stop()
    assert cli("export", "--output", name).status == 0
    assert cli("bill", name, "--json").json[0]["lines"] == cli("bill", "--json").json[0]["lines"]
    assert len(cli("export", "--from", "2026-11-01 02:00").out.splitlines()) == 1 + 4
    assert json.loads(cli("export", "bills", "--json").out)[0]["billing_month"] == "2026-11"


@pytest.mark.parametrize("command", ["status", "price", "compare", "event list", "import day.csv"])
def test_no_command_hides_a_lost_ledger_by_starting_another(cli, tmp_path, command):
    write_config(tmp_path)
    cli("import", steady_file(tmp_path / "day.csv", "2026-07-01 00:00", "2026-07-01 01:00", kw=2))
    cli("backup")
    (tmp_path / "ledger.db").write_bytes(b"")
    result = cli(*command.split())
    assert (result.status, "newest backup" in result.err) == (2, True)
    assert (tmp_path / "ledger.db").read_bytes() == b""


@pytest.mark.parametrize(
    "flags", ["a.xls", "a.ODS", "a.xlsx --format csv", "a.xlsx --json", "a.csv --format xlsx"]
)
def test_an_ending_that_would_mislead_is_refused(cli, tmp_path, flags):
    write_config(tmp_path)
    result = cli("export", "--output", *flags.split())
    assert (result.status, ".xlsx" in result.err, list(tmp_path.glob("a.*"))) == (2, True, [])


def test_a_workbook_goes_to_the_file_that_sudo_opened(cli, tmp_path):
    config = write_config(tmp_path)
    cli("import", steady_file(tmp_path / "day.csv", "2026-07-01 00:00", "2026-07-01 01:00", kw=2))
    import_export.export_arguments(parser := argparse.ArgumentParser())
    args = parser.parse_args(["bills", "--output", str(tmp_path / "closed" / "bills.xlsx")])
    (opened := tmp_path / "opened.xlsx").write_bytes(b"old" * 9000)
    vars(args).update(config=config, account=None, json=False, opened_output=opened.open("r+b"))
    import_export.export(args)
    assert openpyxl.load_workbook(opened)["Bills"]["A2"].value == "2026-07"


def test_nothing_is_written_over_the_ledger(cli, tmp_path):
    write_config(tmp_path)
    cli("import", steady_file(tmp_path / "day.csv", "2026-07-01 00:00", "2026-07-01 01:00", kw=2))
    assert cli("export", "--output", "ledger.db").status == cli("backup", "ledger.db", "--force").status == 2
    assert len(intervals(cli)) == 4


@pytest.fixture
def closed_june(tmp_path):
    """FD at 10 kW, from the last day of June into July. June is $14.50 and 240 kWh at 10.0511¢: $38.62."""
    config = write_config(tmp_path, 'tariff = "FD"', poll=300)
    with Rig(config, "2020-06-30 00:00", SELDOM) as rig:
        rig.run("2020-07-04 00:00", kw=10)
        rig.stop()
    return config


def add(config, lines):
    config.write_text(config.read_text().replace("[accounts.main]", f"[accounts.main]\n{lines}"))


@pytest.mark.slow
def test_a_closed_bill_changes_only_through_rebill(cli, closed_june):
    add(closed_june, 'adjustments = [{ from = "2020-01", monthly_fee = 1 }]')
    june = cli("bill", "--json").json[0]
    assert (june["total"], june["closed"]) == (38.62, True)
    assert "would be $39.62" in june["warnings"][-1]
    assert "2020-06: $38.62 becomes $39.62 (+1.00)" in cli("rebill").out
    assert cli("bill", "--json").json[0]["total"] == 38.62
    assert cli("rebill", "--write", "--json").json["written"]
    assert cli("bill", "--json").json[0]["total"] == 39.62
    assert cli("rebill", "--json").json == {"changes": [], "written": False}


@pytest.mark.slow
def test_a_bill_that_a_new_time_zone_starts_early_is_exported_with_its_month(cli, closed_june):
    add(closed_june, 'timezone = "America/Denver"')
    (july,) = cli("export", "bills", "--from", "2020-07-01", "--json").json
    (june,) = cli("export", "bills", "--from", "2020-06-01", "--to", "2020-07-01", "--json").json
    assert (july["start"], june["billing_month"]) == ("2020-06-30T23:00:00-06:00", "2020-06")


@pytest.mark.slow
def test_a_change_of_tariff_leaves_closed_bills_alone(cli, closed_june):
    add(closed_june, 'changes = [{ from = "2020-07", tariff = "RTAE" }]')
    assert [bill["tariff"][14:] for bill in cli("bill", "--json").json] == ["FD", "RTAE"]
    assert cli("rebill", "--json").json["changes"] == []


@pytest.mark.slow
def test_new_read_dates_bill_every_kwh_once_before_and_after_rebill(cli, closed_june):
    add(closed_june, "read_dates = [2020-06-03, 2020-07-03, 2020-08-04]")

    def periods():
        return [(bill["end"][:10], bill["kwh"], bill["closed"]) for bill in cli("bill", "--json").json]

    assert periods() == [("2020-07-01", 240, True), ("2020-08-04", 720, False)]
    cli("rebill", "--write")
    assert periods() == [("2020-07-03", 720, True), ("2020-08-04", 240, False)]
