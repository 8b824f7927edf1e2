"""What `compare` and `bill` say of usage that is too coarse, and of prices of different dates."""

from datetime import datetime

import pytest

from tests.rig import CHICAGO, at, steady_file, write_config


def july(path, minutes, first="2026-07-01", last="2026-08-01"):
    """A load of 1 kW, and 5 kW from 14:00 to 15:00, which is 28 kWh a day and 868 in July."""
    rows = []
    for start in range(at(first), at(last), 60 * minutes):
        quarters = (datetime.fromtimestamp(each, CHICAGO) for each in range(start, start + 60 * minutes, 900))
        kwh = sum(1.25 if quarter.hour == 14 else 0.25 for quarter in quarters)
        rows.append(f"{datetime.fromtimestamp(start, CHICAGO).isoformat()},{kwh}\n")
    path.write_text("start,kwh\n" + "".join(rows))
    return path


def codes(rows):
    return {row["tariff"].rpartition("/")[2] for row in rows}


@pytest.mark.parametrize(
    ("minutes", "unranked"),
    [(15, set()), (30, set()), (60, set()), (360, {"RTA", "RTAE"}), (1440, {"RTA", "RTAE"})],
)
def test_only_what_the_readings_can_price_is_ranked_from_a_file_or_the_ledger(
    cli, tmp_path, minutes, unranked
):
    write_config(tmp_path, 'tariff = "FD"')
    usage = july(tmp_path / "july.csv", minutes)
    found = cli("compare", usage, "--json").json
    assert (codes(found["unranked"]), codes(found["schedules"])) == (
        unranked,
        {"FD", "RTA", "RTAE"} - unranked,
    )
    # $14.50, 868 kWh at 13.4851¢ and 2.8792¢, $1.50 and 4% tax.
    assert next(row for row in found["schedules"] if row["own"])["total"] == 164.36
    cli("import", usage)
    assert cli("compare", "--json").json == found


def test_hourly_readings_give_a_range_for_a_demand_rate(cli, tmp_path):
    found = cli("compare", july(tmp_path / "july.csv", 60), "--tariff", "FD", "--json").json
    (row,) = (row for row in found["schedules"] if row["peak_percent"])
    # $14.50, 5 kW at $1.50, 23 weekdays' 230 kWh at 25.6092¢, 638 at 10.6092¢, fuel, $1.50 and tax: $182.08.
    # A peak of twice that adds $7.50 and its tax.
    assert row["cost_range"] == pytest.approx([12 * 182.08, 12 * 189.88])
    assert row["difference_range"] == pytest.approx([12 * (182.08 - 164.36), 12 * (189.88 - 164.36)])
    assert "hide the highest quarter hours" in found["warnings"][1]


def test_daily_figures_give_only_the_least_that_a_demand_rate_costs(cli, tmp_path):
    found = cli("compare", july(tmp_path / "july.csv", 1440), "--tariff", "LPM", "--json").json
    (own,) = (row for row in found["unranked"] if row["own"])
    assert own["reasons"] == ["needs 15-minute readings for its peak demand"]
    assert own["cost_at_least"] > 12 * 50  # the base charge
    assert [row["difference"] for row in found["schedules"]] == [None] * len(found["schedules"])


def test_a_steady_load_in_an_hourly_file_is_not_taken_for_daily_figures(cli, tmp_path):
    usage = steady_file(tmp_path / "july.csv", "2026-07-01 00:00", "2026-08-01 00:00", kw=2, minutes=60)
    assert codes(cli("compare", usage, "--tariff", "FD", "--json").json["unranked"]) == set()


@pytest.mark.parametrize(
    ("until", "share", "unranked"), [("03", "6%", set()), ("11", "32%", {"RTA", "RTAE"})]
)
def test_mixed_usage_goes_by_the_share_that_is_coarse(cli, tmp_path, until, share, unranked):
    write_config(tmp_path, 'tariff = "FD"')
    cli("import", july(tmp_path / "days.csv", 1440, last=f"2026-07-{until}"))
    cli("import", july(tmp_path / "quarters.csv", 15, first=f"2026-07-{until}"))
    found = cli("compare", "--json").json
    assert codes(found["unranked"]) == unranked
    assert f"{share} is from daily" in found["warnings"][1]


def test_no_saving_is_claimed_against_an_own_schedule_that_cannot_be_priced(cli, tmp_path):
    usage = july(tmp_path / "july.csv", 1440)
    found = cli("compare", usage, "--tariff", "RTAE", "--json").json
    assert [(row["tariff"], row["difference"]) for row in found["schedules"]] == [("alabama-power/FD", None)]
    assert codes(row for row in found["unranked"] if row["own"]) == {"RTAE"}
    assert (
        "own schedule cannot be priced"
        in cli("compare", usage, "--tariff", "RTAE").out.split("Billing months")[0]
    )


def test_a_bill_on_daily_figures_says_first_that_the_split_is_a_guess(cli, tmp_path):
    write_config(tmp_path, 'tariff = "RTAE"')
    usage = july(tmp_path / "july.csv", 1440)
    cli("import", usage)
    for source in ([usage], []):
        assert cli("bill", *source).out.startswith("The split between periods is a guess")
        assert "is a guess" in cli("bill", *source, "--json").json[0]["warnings"][0]
    assert cli("bill", usage, "--tariff", "FD").out.startswith("July 2026 bill")
    hourly = july(tmp_path / "hours.csv", 60)
    assert cli("bill", hourly).out.startswith("July 2026 bill")
    assert cli("bill", hourly, "--tariff", "RTA").out.startswith("Demand comes out too low")


def test_a_bill_on_another_schedule_says_first_that_its_prices_are_older(cli, tmp_path):
    write_config(tmp_path, 'tariff = "LPM"')
    usage = july(tmp_path / "july.csv", 15)
    assert " ".join(cli("bill", usage, "--tariff", "BTA").out.split()).startswith(
        "Not like for like: BTA is billed at prices of 2020-01, but the account's LPM at prices of 2025-01."
    )
    assert cli("bill", usage, "--tariff", "lpm").out.startswith("July 2026 bill")


def test_a_bill_on_another_schedule_keeps_the_discount_for_a_car(cli, tmp_path):
    write_config(tmp_path, 'tariff = "FD"\nriders = ["PEV"]')
    (bill,) = cli("bill", july(tmp_path / "july.csv", 15), "--tariff", "RTA", "--json").json
    assert -4.25 in [line["amount"] for line in bill["lines"]]  # 248 kWh at 1.7155¢


def test_with_takes_a_file_in_the_working_folder_with_a_rider(cli, tmp_path):
    (tmp_path / "site").mkdir()
    config = write_config(tmp_path / "site", 'tariff = "FD"')
    (tmp_path / "mine.toml").write_text('format = 1\nextends = "FD"')
    usage = july(tmp_path / "july.csv", 15)
    found = cli("compare", usage, "--config", config, "--with", "mine.toml+pev", "--json").json
    assert (found["schedules"][0]["tariff"], found["schedules"][0]["riders"]) == ("mine", ["PEV"])
