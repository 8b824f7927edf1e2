"""`bill`, `price`, `tariffs` and `reconcile`."""

import json
from decimal import Decimal

import pytest

from tests.needs import shared
from tests.rig import iso, steady_file, write_config


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {toml(item)}' for key, item in value.items()) + "}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


@pytest.mark.parametrize(
    "name",
    ["XFDT with CPP", "XLPME read on the 12th", "RTP with a suspension", "FD with fuel, fee and tax", "ILD"],
)
def test_reference_cases_through_the_command(cli, tmp_path, name):
    (case,) = (case for case in json.loads(shared("bills/cases.json").read_text()) if case["name"] == name)
    header, *rows = shared(case["load"]).read_text().splitlines()
    scale = Decimal(str(case["scale"]))
    scaled = (
        [start, *(str(Decimal(cell) * scale) for cell in cells)]
        for start, *cells in (r.split(",") for r in rows)
    )
    (tmp_path / "load.csv").write_text("\n".join([header, *map(",".join, scaled)]))
    (tmp_path / "meter-agent.toml").write_text(f"accounts.main = {toml(case['account'])}")
    (tmp_path / "events.json").write_text(json.dumps(case.get("events", [])))
    prices = ["--prices", shared(case["prices"])] if "prices" in case else []
    bills = cli("bill", "load.csv", "--events", "events.json", *prices, "--json").json
    assert [(bill["billing_month"], bill["total"]) for bill in bills] == [
        (bill["billing_month"], pytest.approx(bill["total"], abs=0.05)) for bill in case["bills"]
    ]


@pytest.fixture
def july(tmp_path):
    """1,488 kWh: on FD, $14.50, 1,000 kWh at 10.0511¢ and 488 at 10.304¢, which is $165.29."""
    return steady_file(tmp_path / "july.csv", "2020-07-01 00:00", "2020-08-01 00:00", kw=2)


def test_a_file_and_a_tariff_need_no_config(cli, july):
    result = cli("bill", july, "--tariff", "Alabama-Power/fd")
    assert "$165.29" in result.out
    assert "1,488.000 kWh" in result.err
    (bill,) = cli("bill", july, "--tariff", "FD", "--json").json
    assert (bill["total"], bill["complete"], bill["billing_demand"]) == (165.29, True, None)


def test_another_tariff_keeps_the_accounts_fuel_but_not_its_price_shift(cli, july, tmp_path):
    write_config(
        tmp_path,
        more='[[accounts.main.adjustments]]\nfrom = "2020-01"\nprice_shift = 0.05\nfuel_per_kwh = 0.02',
    )
    assert cli("bill", july, "--tariff", "FD", "--json").json[0]["total"] == 195.05  # $29.76 of fuel
    assert cli("bill", july, "--tariff", "xfdt", "--json").json == cli("bill", july, "--json").json


def test_an_unmetered_account_is_billed_from_its_inventory(cli, tmp_path):
    listed = cli("tariffs", "show", "TS", "--json").out
    item = next(iter(json.loads(listed)["prices"]["2020-01"]["items"]))
    (tmp_path / "meter-agent.toml").write_text(
        f'[accounts.main]\ntariff = "TS"\ninventory = [{{ item = "{item}", watts = 500 }}]'
    )
    assert cli("bill", "--month", "2020-03", "--json").json[0]["total"] == 10.65


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["bill", "july.csv"], "there is no config"),
        (["bill", "nowhere.csv", "--tariff", "FD"], "nowhere.csv"),
        (["bill", "july.csv", "--tariff", "LPMM"], "LPM"),
        (["bill", "july.csv", "--tariff", "FD", "--account", "other"], "no account 'other'"),
        (["bill", "july.csv", "--tariff", "FD", "--events", "july.csv"], "not valid JSON"),
        (["bill", "july.csv", "--tariff", "XFDT", "--rider", "CPP", "--events", "night.json"], "event 1: "),
        (["bill", "--tariff", "FD"], "there is no ledger"),
        (["bill", "--config", "."], "."),
        (["price", "--tariff", "FD", "--at", "teatime"], "teatime"),
        (["price", "--tariff", "FD", "--at", "2027-03-14 02:30"], "02:30"),
        (["price", "--tariff", "FD", "--kw", "nan"], "--kw nan"),
        (["tariffs", "show", "nothing"], "nothing"),
    ],
)
def test_bad_input_gets_one_message_and_exit_2(cli, july, tmp_path, words, complaint):
    (tmp_path / "night.json").write_text(
        json.dumps([{"start": iso("2020-07-15 01:00"), "end": iso("2020-07-15 03:00")}])
    )
    result = cli(*words)
    assert (result.status, result.out) == (2, "")
    assert complaint in result.err.splitlines()[-1]


def test_the_price_takes_in_the_ledgers_events(cli, tmp_path):
    write_config(tmp_path)
    # 18.1541¢, or 35.6541¢ in an event, with 2.8792¢ of fuel and 4% tax.
    assert cli("price", "--at", "2030-07-16 15:00", "--json").json["price"] == 0.21874632
    assert not (tmp_path / "ledger.db").exists()
    cli("event", "add", "--start", "2030-07-16 14:00", "--end", "2030-07-16 17:00")
    price = cli("price", "--at", "2030-07-16T20:00Z", "--json").json
    assert (price["price"], price["level"], price["valid_until"]) == (0.40074632, 3, iso("2030-07-16 17:00"))
    assert "critical-peak, $0.4007/kWh" in cli("price", "--at", "2030-07-16 15:00").out


def test_a_refused_event_exits_2_with_the_reason(cli, tmp_path):
    write_config(tmp_path)
    result = cli("event", "add", "--start", "2030-07-16 14:00", "--end", "2030-07-16 14:30")
    assert (result.status, "at least 1 h" in result.err) == (2, True)


def test_flags_go_before_or_after_a_sub_command(cli):
    listed = cli("tariffs", "list", "--json").json
    assert cli("tariffs", "--json", "list").json == listed
    assert len(listed) == 56


def test_the_settings_that_reconcile_proposes_give_the_papers_total(cli, july, tmp_path):
    config = write_config(tmp_path, 'tariff = "FD"')
    paper = [
        "--start",
        "7/1/2020",
        "--end",
        "2020-08-01",
        "--kwh",
        "1,488",
        "--total",
        "$224.81",
        "--fuel",
        "29.76",
    ]
    found = cli("reconcile", *paper, "--json").json
    assert "price_shift = 0.02" in found["settings"]
    config.write_text(config.read_text() + found["settings"])
    assert cli("bill", july, "--json").json[0]["total"] == 224.81
    assert "agree" in cli("reconcile", july, *paper).out


def test_compare_ranks_a_file_or_the_ledger(cli, july, tmp_path):
    write_config(tmp_path, 'tariff = "FD"')
    from_file = cli("compare", july, "--json").json
    # At the prices of 2026: $14.50, $134.85 and $67.04, with $42.84 of fuel, $1.50 and 4% tax.
    assert next(each for each in from_file["schedules"] if each["own"])["total"] == 271.16
    cli("import", july)
    assert cli("compare", "--json").json == from_file
    assert "XFDT is closed to new accounts" in cli("compare", "--excluded").out
