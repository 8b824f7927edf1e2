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


def steady(kw, first="2025-01-01", last="2026-01-01"):
    zone = ZoneInfo("America/Chicago")
    start, end = (int(datetime.fromisoformat(day).replace(tzinfo=zone).timestamp()) for day in (first, last))
    quarters = (end - start) // 900
    return Usage(start, [round(kw * 250)] * quarters, bytearray([Quality.IMPORTED]) * quarters)


def compared(usage, market=None, also=(), prices_at=None, folder=Path(), **terms):
    return compare(
        RatePlan(AccountSettings(**terms), folder), folder, usage, market or Market(), also, prices_at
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
    # 4,380 kWh at 10.0511¢, never leaving the first block, and twelve base charges of $14.50.
    own = by_code(found)["FD"]
    assert (own.own, own.difference) == (True, 0)
    assert own.yearly_cost == pytest.approx(Decimal("614.24"), abs=Decimal("0.06"))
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
    unknown = by_code(compared(steady(100), tariff="LPM"))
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
