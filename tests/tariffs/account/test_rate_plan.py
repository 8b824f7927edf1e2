"""Settings, cycles, calendars and the limits on events."""

import time
import tomllib
from datetime import date, datetime
from decimal import Decimal

import pytest
from pydantic import ValidationError

from tariffs.model.account_settings import AccountSettings
from tariffs.model.errors import TariffError
from tariffs.model.market import Market
from tests.tariffs.helpers import CENTRAL, at, event, last_bill, plan, steady


def test_terms_take_what_toml_gives():
    text = """
        tariff = "lpm"
        supply = "Transmission"
        sic_code = 5411
        read_dates = ["2025/2/3", 2025-01-06]
        past_peaks = { "2024-7" = 410.1 }
        adjustments = [{ from = 2025-01-01, fuel_per_kwh = 0.026 }]
    """
    terms = AccountSettings(**tomllib.loads(text))
    assert terms.read_dates == (date(2025, 1, 6), date(2025, 2, 3))
    assert (terms.service, terms.past_peaks) == ("transmission/company", {"2024-07": Decimal("410.1")})
    assert (terms.adjustments[0].start, str(terms.adjustments[0].fuel_per_kwh)) == ("2025-01", "0.026")
    assert AccountSettings(**terms.model_dump(exclude_unset=True)) == terms


@pytest.mark.parametrize(
    "settings",
    [
        {"cycle_day": 32},
        {"timezone": "Mars/Base"},
        {"threshold_kw": [1, 2]},
        {"read_dates": ["01/02/2025"]},
        {"past_peaks": {"2024-13": 1}},
        {"contract_capacity": float("nan")},
        {"colour": "red"},
    ],
)
def test_bad_terms(settings):
    with pytest.raises(ValidationError, match=next(iter(settings))):
        AccountSettings(tariff="FD", **settings)


@pytest.mark.parametrize(
    ("tariff", "settings", "message"),
    [
        ("CPP", {}, 'set tariff = "XFDT"'),
        ("XFDT", {"riders": ["CCP"]}, "did you mean CPP"),
        ("XFDT", {"riders": ["FD"]}, "not a rider"),
        ("ILD", {"threshold_on_peak_kw": 1}, "needs standard_tariff, threshold_off_peak_kw"),
        ("XRTPD", {"threshold_kw": 1, "standard_tariff": "ILD"}, "cannot stand under"),
        ("FPL", {}, "needs an inventory"),
        ("ODL", {"inventory": [{"item": "dusk"}]}, "did you mean dusk-to-dawn"),
        ("TS", {"inventory": [{"item": "signal"}]}, "give watts"),
    ],
)
def test_impossible_accounts(tariff, settings, message):
    with pytest.raises(TariffError, match=message):
        plan(tariff, **settings)


@pytest.mark.parametrize(
    ("tariff", "settings", "warning"),
    [
        ("FD", {"past_peaks": {"2024-07": 4}}, "past_peaks has no use on FD"),
        ("LPM", {"riders": ["CPP"]}, "rider CPP does not apply to LPM"),
        ("FD", {"supply": "transmission"}, "not offered from transmission"),
        ("FD", {"customer_class": "Industrial"}, "for residential accounts"),
        ("XRETL-M", {"sic_code": 5411}, "for SIC codes 472"),
        ("XRTPD", {"standard_tariff": "LPM", "threshold_kw": 1}, "not with LPM"),
        ("FD", {"changes": [{"from": "2024-07-10", "tariff": "RTA"}]}, "cuts a billing cycle in two"),
    ],
)
def test_warnings(tariff, settings, warning):
    (only,) = plan(tariff, **settings).warnings
    assert warning in only


def test_a_fitting_account_has_no_warning():
    assert plan("XRETL-M", sic_code=5651, contract_capacity=90, summer_on_peak_kwh=1).warnings == []


READS = {"read_dates": ["2024-06-12", "2024-07-15"]}


@pytest.mark.parametrize(
    ("settings", "when", "cycle"),
    [
        ({}, "2024-06-30 23:59:59", ("2024-06-01", "2024-07-01", "2024-06")),
        ({"cycle_day": 15}, "2024-06-15", ("2024-06-15", "2024-07-15", "2024-07")),
        ({"cycle_day": 31}, "2024-02-29", ("2024-02-29", "2024-03-31", "2024-03")),
        (READS, "2024-07-01", ("2024-06-12", "2024-07-15", "2024-07")),
        (READS, "2024-07-15", ("2024-07-15", "2024-08-15", "2024-08")),
        (READS, "2024-06-11", ("2024-05-12", "2024-06-12", "2024-06")),
        (READS | {"cycle_day": 17}, "2024-07-16", ("2024-07-15", "2024-08-17", "2024-08")),
        (
            {"changes": [{"from": "2024-07-10", "tariff": "RTA"}]},
            "2024-07-20",
            ("2024-07-10", "2024-08-01", "2024-07"),
        ),
    ],
)
def test_cycles(settings, when, cycle):
    assert plan("FD", **settings).cycle_at(at(when)) == (at(cycle[0]), at(cycle[1]), cycle[2])


def test_a_change_from_a_billing_month():
    account = plan("FD", cycle_day=15, changes=[{"from": "2024-07", "tariff": "XFDT", "riders": ["CPP"]}])
    assert [account.period_at(at(when), Market()) for when in ("2024-06-14 13:00", "2024-06-17 13:00")] == [
        "flat",
        "on-peak",
    ]
    assert set(account.periods) == {"flat", "off-peak", "intermediate", "on-peak", "critical-peak"}


@pytest.mark.parametrize(
    ("tariff", "start"), [("FD", "2025-03-01"), ("LPM", "2024-04-01"), ("XGROC-M", "2024-06-01")]
)
def test_history_start(tariff, start):
    assert plan(tariff).history_start(at("2025-03-09")) == at(start)


@pytest.mark.parametrize(
    ("tariff", "when", "period"),
    [
        ("XFDT", "2024-07-16 12:00", "on-peak"),
        ("XFDT", "2024-07-16 19:00", "intermediate"),
        ("XFDT", "2024-09-02 13:00", "off-peak"),  # Labor Day
        ("XFDT", "2024-11-28 13:00", "off-peak"),  # Thanksgiving
        ("XFDT", "2024-05-27 13:00", "intermediate"),  # Memorial Day
        ("XFDT", "2027-07-05 13:00", "off-peak"),  # The 4th is a Sunday
        ("XFDT", "2026-07-03 13:00", "on-peak"),  # The 4th is a Saturday
        ("XWP", "2027-07-05 13:00", "restricted"),
        ("RTA", "2024-02-29 05:00", "on-peak"),
        ("RTA", "2024-10-15 14:00", "off-peak"),
    ],
)
def test_periods(tariff, when, period):
    assert plan(tariff).period_at(at(when), Market()) == period


def test_the_hosts_zone_does_not_matter(monkeypatch):
    usage = steady(1, "2024-07-01", "2024-08-01")
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", "Asia/Tokyo")
            time.tzset()
            bill = last_bill("XFDT", usage)
    finally:
        time.tzset()
    assert (bill.total, bill.start) == (Decimal("87.51"), datetime(2024, 7, 1, tzinfo=CENTRAL))


def test_the_accounts_zone_does():
    assert plan("XFDT", timezone="America/New_York").period_at(at("2024-07-16 11:00"), Market()) == "on-peak"


@pytest.mark.parametrize(
    ("start", "end", "reason"),
    [
        ("2024-07-16 14:00", "2024-07-16 19:00", None),
        ("2024-07-16 14:00", "2024-07-16 14:59", "at least 1 h"),
        ("2024-07-16 12:00", "2024-07-16 17:01", "at most 5 h"),
        ("2024-07-16 17:00", "2024-07-16 19:30", "2024-07-16 19:00 is intermediate"),
        ("2024-07-04 14:00", "2024-07-04 16:00", "is off-peak"),
        ("2024-07-17 14:00", "2024-07-17 16:00", "overlaps critical-peak event other"),
        ("2024-07-16 14:00", "2024-07-16 13:00", "end after it starts"),
    ],
)
def test_critical_peak_limits(start, end, reason):
    other = event("critical-peak", "2024-07-17 15:00", "2024-07-17 17:00", "other")
    refusal = plan("XFDT", riders=["CPP"]).check_event(event("critical-peak", start, end), [other])
    assert refusal is None if reason is None else reason in refusal


def test_the_years_hours():
    account = plan("XFDT", riders=["CPP"])
    held = [
        event("critical-peak", f"2024-06-{day:02} 12:00", f"2024-06-{day:02} 17:00", str(day))
        for day in range(1, 25)
    ]
    assert "120 critical-peak hours in 2024" in account.check_event(
        event("critical-peak", "2024-07-16 14:00", "2024-07-16 15:00"), held
    )
    assert account.check_event(event("critical-peak", "2025-07-16 14:00", "2025-07-16 15:00"), held) is None
    assert [account.event_hours_left(at(day), held[1:]) for day in ("2024-12-31", "2025-01-01")] == [5, 120]
    assert plan("FD").event_hours_left(at("2024-07-01"), held) is None


def test_suspension_limits_and_other_kinds():
    def suspension(day, start=10, end=12):
        return event("suspension", f"2024-07-{day} {start}:00", f"2024-07-{day} {end}:00", f"{day}-{start}")

    check, week = plan("RTP").check_event, [suspension(day) for day in range(14, 19)]
    assert "8 suspension hours a day" in check(suspension(22, 10, 19), [])
    assert "1 suspension a day" in check(suspension(15, 14, 15), week)
    assert "week from Sunday 2024-07-14" in check(suspension(20), week)
    assert check(suspension(21), week) is None and check(week[0], week) is None
    assert "no suspension events" in plan("FD").check_event(week[0], [])
    assert plan("FD").check_event(week[0]._replace(kind="shed"), []) is None


def test_a_shed_event_lasts_at_most_31_days():
    check = plan("FD").check_event
    assert check(event("shed", "2026-07-01 14:00", "2026-08-01 14:00"), []) is None
    for end in ("2026-08-01 14:01", "2062-07-01 18:00"):
        assert check(event("shed", "2026-07-01 14:00", end), []) == "a shed event lasts at most 31 days"
