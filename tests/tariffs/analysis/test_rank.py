from datetime import datetime
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from tariffs.account.rate_plan import RatePlan
from tariffs.analysis.rank import compare
from tariffs.model.account_settings import AccountSettings
from tariffs.model.errors import TariffError
from tariffs.model.intervals import Quality, Usage
from tariffs.model.market import Market
from tests.tariffs.helpers import at, event, hourly, tariff_file


def steady(kw, first="2025-01-01", last="2026-01-01"):
    zone = ZoneInfo("America/Chicago")
    start, end = (int(datetime.fromisoformat(day).replace(tzinfo=zone).timestamp()) for day in (first, last))
    quarters = (end - start) // 900
    return Usage(start, [round(kw * 250)] * quarters, bytearray([Quality.IMPORTED]) * quarters)


def compared(usage, market=None, also=(), prices_at=None, folder=Path(), all_trades=False, **terms):
    return compare(
        RatePlan(AccountSettings(**terms), folder),
        folder,
        usage,
        market or Market(),
        also,
        prices_at,
        all_trades=all_trades,
    )


def by_code(comparison):
    return {
        "+".join([option.tariff.rpartition("/")[2], *option.riders]): option for option in comparison.options
    }


def test_a_home_is_offered_the_open_residential_schedules_cheapest_first():
    found = compared(steady(0.5), tariff="FD")
    assert {code for code, option in by_code(found).items() if not option.unchecked} == {"FD", "RTA", "RTAE"}
    assert [option.total for option in found.options] == sorted(option.total for option in found.options)
    assert found.excluded["alabama-power/XFDT"] == ["is closed to new accounts"]
    assert "commercial" in found.excluded["alabama-power/LPM"][0]
    # Usage of 2025 at the prices of 2026: 4,380 kWh at 13.4851¢, twelve times $14.50 and $1.50,
    # fuel at 2.8792¢ on 1,464 kWh and 2.5392¢ on 2,916, and 4% tax.
    own = by_code(found)["FD"]
    assert (own.own, own.difference) == (True, 0)
    assert own.yearly_cost == pytest.approx(Decimal("934.80"), abs=Decimal("0.06"))
    other = by_code(found)["RTA"]
    assert other.difference == other.yearly_cost - own.yearly_cost
    assert "demand +$9.00" in other.why  # 0.5 kW at $1.50, twelve times


def test_a_closed_schedule_stays_open_to_its_own_account_with_and_without_its_rider():
    found = by_code(compared(steady(1), tariff="XFDT", riders=["CPP"]))
    assert (found["XFDT+CPP"].own, found["XFDT"].own, found["XFDT"].unchecked) == (True, False, [])


def test_every_schedule_is_at_the_prices_of_one_date_and_the_result_says_so():
    shifted = [{"from": "2025-03", "price_shift": 0.01}]
    found = compared(steady(100), tariff="LPM", adjustments=shifted)
    assert {option.prices_from for option in found.options} == {"2020-01"}
    assert "2020-01" in found.warnings[0]
    assert "account's own prices" in found.warnings[1]
    # 12 x ($50 + $474), 300,000 kWh at 10.0433¢ and 576,000 at 8.077¢.
    assert by_code(found)["LPM"].yearly_cost == pytest.approx(Decimal("82941.42"), abs=Decimal("0.12"))
    assert "NOT of one date" in compared(steady(100), tariff="LPM", prices_at="2025-06").warnings[0]


def test_class_industry_and_size_are_checked_where_they_are_known():
    unknown = by_code(compared(steady(100), tariff="LPM", all_trades=True))
    assert "customer_class" in unknown["FMTU"].unchecked[0]
    assert "sic_code" in unknown["FMTU"].unchecked[1]
    known = compared(steady(100), tariff="LPM", customer_class="industrial", sic_code="3441")
    assert by_code(known)["FMTU"].unchecked == []
    assert known.excluded["alabama-power/PMTU"] == ["is for SIC codes 33"]
    assert "20 kW" in known.excluded["alabama-power/LPS"][0]
    assert "500 kW" in known.excluded["alabama-power/BTAL"][0]
    assert "All-electric" in by_code(known)["LPME"].unchecked[0]


def test_the_accounts_own_schedule_shows_its_industry():
    found = compared(steady(100), tariff="FMTU")
    assert by_code(found)["LPLM"].unchecked == []
    assert found.excluded["alabama-power/TXTU"] == ["is for SIC codes 22-23"]


def test_an_hourly_schedule_is_ranked_only_with_all_its_prices():
    usage = steady(4000)
    assert "--prices" in compared(usage, tariff="FMTU").excluded["alabama-power/RTP"][0]
    prices = dict.fromkeys(range(usage.start, usage.end, 3600), Decimal("0.03"))
    assert "RTP" in by_code(compared(usage, Market([], prices), tariff="FMTU"))


def test_only_the_last_twelve_whole_months_count():
    found = compared(steady(1, "2019-03-10", "2025-06-20"), tariff="FD")
    assert (found.months[0], found.months[-1], len(found.months)) == ("2024-06", "2025-05", 12)


def test_less_than_a_year_is_scaled_and_less_than_a_month_is_not():
    quarter = compared(steady(1, "2025-01-01", "2025-04-01"), tariff="FD")
    assert quarter.options[0].yearly_cost == 4 * quarter.options[0].total
    assert any("3 of 12" in warning for warning in quarter.warnings)
    week = compared(steady(1, "2025-01-01", "2025-01-08"), tariff="FD")
    assert week.options[0].yearly_cost is None
    assert "Cost" in week.text()


def test_another_utilitys_tariff_is_compared_only_with_what_is_named(tmp_path):
    for name, cents in (("flat", 10), ("cheap", 9)):
        (tmp_path / f"{name}.toml").write_text(
            f'format = 1\ntimezone = "America/Chicago"\n[prices.2025-01]\nenergy = [{{ cents = {cents} }}]'
        )
    assert "--with" in compared(steady(1), tariff="flat.toml", folder=tmp_path).warnings[-1]
    found = compared(steady(1), also=["cheap.toml"], tariff="flat.toml", folder=tmp_path)
    assert [(option.tariff, option.difference) for option in found.options] == [
        ("cheap", Decimal("-87.60")),
        ("flat", 0),
    ]


def test_no_usage_is_an_error():
    with pytest.raises(TariffError, match="no metered usage"):
        compared(Usage.of([]), tariff="FD")


def dollars(amount):
    """Each line of twelve bills is rounded to the cent."""
    return pytest.approx(Decimal(amount), abs=Decimal("0.12"))


def test_prices_of_an_earlier_month_come_without_the_later_fuel_and_tax():
    # 4,380 kWh at 10.0511¢, and twelve base charges of $14.50.
    assert by_code(compared(steady(0.5), tariff="FD", prices_at="2020-01"))["FD"].total == dollars("614.24")


@pytest.mark.parametrize("entry", [{"price_shift": 0.06}, {"price_shift": 0.002, "prices_of": "2026-01"}])
def test_a_price_shift_is_on_no_schedule_and_fuel_is_on_each_once(entry):
    found = compared(steady(0.5), tariff="FD", adjustments=[{"from": "2025-01", **entry}])
    assert found.options == compared(steady(0.5), tariff="FD").options
    assert any("account's own prices" in warning for warning in found.warnings)


def test_the_accounts_latest_fuel_and_tax_hold_for_older_usage():
    entries = [
        {"from": "2025-06", "fuel_per_kwh": 0.5},
        {"from": "2026-01", "fuel_per_kwh": 0.02, "tax_percent": 0},
    ]
    # 4,380 kWh at 13.4851¢ and 2¢, and twelve times $14.50 and $1.50.
    assert by_code(compared(steady(0.5), tariff="FD", adjustments=entries))["FD"].total == dollars("870.25")


def test_fuel_is_not_added_to_prices_that_include_it(tmp_path):
    text = 'included = ["fuel_per_kwh"]\n[prices.2026-01]\nenergy = [{ cents = 10 }]'
    also = [str(tariff_file(tmp_path, text))]
    found = compared(
        steady(1), also=also, tariff="FD", adjustments=[{"from": "2025-01", "fuel_per_kwh": 0.02}]
    )
    assert by_code(found)["own"].total == Decimal("876.00")


def test_a_home_falls_back_to_old_prices_only_for_a_schedule_it_names_and_is_told_first():
    found = compared(steady(1), also=["BTA"], tariff="FD")
    assert {option.prices_from for option in found.options} == {"2020-01"}
    assert found.text().startswith("Every schedule is at its prices of 2020-01. Newer prices (FD,")


def test_critical_peak_pricing_has_a_range_and_is_ranked_at_its_high_end():
    usage = steady(1)
    first = (at("2025-07-16 12:00") - usage.start) // 900
    usage.wh[first : first + 28] = [1250] * 28
    found = compared(usage, also=["smartpower", "xfdt"], tariff="FD")
    rider = by_code(found)["XFDT+CPP"]
    least, most = rider.cost_range
    # An event lasts at most five hours, so six of the seven at 5 kW can be called, and 114 at 1 kW.
    # That is 144 kWh at 17.5¢ more, with 4% tax.
    assert (rider.event_hours, least, most - least) == (120, rider.yearly_cost, dollars("26.21"))
    assert rider.difference_range == (rider.difference, rider.difference + most - least)
    assert "none to 120 hours" in found.text()
    assert rider.to_json()["cost_range"] == (float(least), float(most))
    assert "XFDT is closed to new accounts" in found.warnings


def test_a_rider_that_wins_only_with_no_events_is_not_first():
    usage = steady(0.1)
    for day in ("07", "08", "09", "10", "11"):
        first = (at(f"2025-07-{day} 14:00") - usage.start) // 900
        usage.wh[first : first + 4] = [10_000] * 4
    # On these 200 kWh the rider saves 4.8487¢ each, or costs 12.6513¢ more in an event.
    found = by_code(compared(usage, tariff="XFDT", riders=["CPP"]))
    assert found["XFDT+CPP"].total < found["XFDT"].total
    assert list(found).index("XFDT") < list(found).index("XFDT+CPP")
    assert found["XFDT"].difference_range[0] < 0 < found["XFDT"].difference_range[1]


def test_events_that_were_called_count_in_the_total_and_not_twice_in_the_range():
    market = Market([event("critical-peak", "2025-07-16 14:00", "2025-07-16 18:00")])
    own = by_code(compared(steady(1), market, tariff="XFDT+CPP"))["XFDT+CPP"]
    least, most = own.cost_range
    assert (own.total - least, most - least) == (dollars("0.73"), dollars("21.84"))  # 4 and 120 kWh


def test_a_years_events_are_not_scaled_up_with_one_month():
    least, most = by_code(compared(steady(1, "2025-07-01", "2025-08-01"), tariff="SmartPower"))[
        "XFDT+CPP"
    ].cost_range
    assert most - least == dollars("21.84")


def test_suspensions_have_a_range_too():
    market = Market([], hourly("0.03", "2025-01-01", "2026-01-01"))
    least, most = by_code(compared(steady(4000), market, tariff="RTP"))["RTP"].cost_range
    assert most - least == 120_000  # 200 hours of 4,000 kW at 15¢


def test_events_with_no_yearly_limit_must_be_given(tmp_path):
    text = "[events.peak]\n[prices.2026-01]\n"
    text += 'energy = [{ period = "flat", cents = 1 }, { period = "peak", cents = 99 }]'
    (row,) = compared(steady(1), also=[str(tariff_file(tmp_path, text))], tariff="FD").unranked
    assert (row.tariff, "--events" in row.reasons[0], row.cost_at_least) == ("own", True, None)


def test_special_trades_appear_only_when_asked_for_or_matched():
    month = steady(100, "2025-01-01", "2025-02-01")
    grocer = compared(month, tariff="LPM", customer_class="commercial", sic_code="5411")
    assert set(by_code(grocer)) == {"LPM", "LPL", "BTA", "BTAL", "LPLE", "LPME", "LPSE"}
    assert grocer.other_trades == 6  # BEVT, LAF, LTU, PG, SCH and TST
    assert "--all-trades adds the 6" in grocer.text()
    assert "CFTU" not in by_code(compared(month, tariff="LPM"))
    for asked in ({"also": ["cftu"]}, {"all_trades": True}, {"sic_code": "0273"}):
        assert "CFTU" in by_code(compared(month, tariff="LPM", **asked))
    for farm in ({"tariff": "LPM", "customer_class": "farm"}, {"tariff": "CFTU"}):
        assert {"ASL", "LFS", "SCH", "FIRTU"} & set(by_code(compared(month, **farm))) == {"ASL", "LFS"}


def test_riders_of_the_premises_stay_on_each_schedule_and_are_not_offered():
    plain = by_code(compared(steady(1), also=["fd+pev"], tariff="FD"))
    assert set(plain) == {"FD", "FD+PEV", "RTA", "RTAE"}
    assert plain["FD+PEV"].difference == dollars("-52.10")  # 2,920 kWh at 1.7155¢, and tax
    both = by_code(compared(steady(1), also=["FD"], tariff="FD", riders=["pev", "RGB"], generator_kw=6))
    assert set(both) == {"FD+PEV+RGB", "RTA+PEV+RGB", "RTAE+PEV+RGB"}
    # Twelve times 6 kW at $5.41, and tax, is $405.10.
    assert both["RTA+PEV+RGB"].total - plain["RTA"].total == dollars("353.00")


def test_a_named_rider_finds_its_schedule_or_is_refused():
    assert {"FD+PEV", "XFDT+CPP"} <= set(by_code(compared(steady(1), also=["pev", "CPP"], tariff="FD")))
    with pytest.raises(TariffError, match="CPP is not a rider for RTA"):
        compared(steady(1), also=["RTA+CPP"], tariff="FD")


def flat_rates(folder, own_cents, other_cents, more=""):
    for name, cents, extra in (("own", own_cents, ""), ("other", other_cents, more)):
        prices = f"[prices.2020-01]\nenergy = [{{ cents = {cents} }}]"
        tariff_file(folder, f'name = "{name}"\n{extra}\n{prices}', f"{name}.toml")
    return {"tariff": "own.toml", "also": ["other.toml"], "folder": folder}


def test_a_move_is_advised_with_its_saving(tmp_path):
    # 8,760 kWh at 1¢ less.
    advice = compared(steady(1), **flat_rates(tmp_path, 10, 9)).advice
    assert (advice.name, advice.yearly_saving) == ("other", Decimal("87.60"))


@pytest.mark.parametrize(
    ("kw", "last", "cents", "more"),
    [
        (1, "2025-12-01", 9, ""),  # Eleven months are no year.
        (10, "2026-01-01", 9.9, ""),  # $87.60 is only 1% of the bills.
        (0.2, "2026-01-01", 9, ""),  # 10% is only $17.52.
        (1, "2026-01-01", 9, 'eligibility.conditions = ["A heat pump"]'),
    ],
)
def test_no_move_is_advised_on_weak_grounds(tmp_path, kw, last, cents, more):
    assert compared(steady(kw, last=last), **flat_rates(tmp_path, 10, cents, more)).advice is None


def test_a_rate_that_may_look_cheap_for_want_of_reactive_energy_is_not_advised(tmp_path):
    rates = flat_rates(tmp_path, 10, 9, 'billing_demand.unit = "kVA"')
    other = tmp_path / "other.toml"
    other.write_text(other.read_text() + "\ndemand = [{ dollars = 1 }]")
    found = compared(steady(1), **rates)
    assert (found.options[0].name, found.advice) == ("other", None)
