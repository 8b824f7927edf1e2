"""What a bill says of energy that it left out of demand, and of peaks that are estimates."""

from tariffs.model.formatting import bill_text
from tariffs.model.intervals import Quality, Usage
from tests.tariffs.helpers import at, biller, bills, last_bill, steady

PEAK = "2026-07-14 14:00"


def place(usage, when):
    return (at(when) - usage.start) // 900


def doubts(bill):
    return [note for note in bill.warnings if "estimate" in note or "left out of demand" in note]


def test_untimed_energy_is_billed_and_named():
    usage = steady(40, "2026-07-01", "2026-08-01", peaks={PEAK: 68, "2026-07-14 14:15": 44})
    usage.untimed_wh = {place(usage, PEAK): 7000, place(usage, PEAK) + 1: 1000}
    bill = last_bill("LPM", usage)
    assert (bill.kwh, bill.max_kw, bill.to_json()["untimed_kwh"]) == (40 * 744 + 8, 40, 8)
    assert doubts(bill)[0].startswith(f"8 kWh recorded from {PEAK} to 2026-07-14 14:30 are billed")
    assert "Left out of demand  8 kWh" in bill_text(bill.to_json())


def test_the_largest_spans_are_named_however_the_usage_arrives():
    usage = steady(40, "2026-07-14", "2026-07-15")
    usage.untimed_wh = {2: 1, 4: 1, 6: 1, 8: 1, 56: 7000, 57: 1}
    usage.quality[0] = Quality.ESTIMATED
    running = biller("LPM")
    for interval in usage:
        running.add(Usage.of([interval]))
    bill = running.bill(usage.start)
    assert bill == last_bill("LPM", usage)
    assert f"from {PEAK} to 2026-07-14 14:30 and in 2 more" in doubts(bill)[0]


def test_an_estimated_peak_is_named_on_its_bill_and_on_those_that_it_ratchets():
    usage = steady(40, "2026-07-01", "2026-09-01", peaks={PEAK: 120})
    usage.quality[place(usage, PEAK)] = Quality.ESTIMATED
    july, august = bills("LPM", usage)
    assert doubts(july) == [f"The peak of 120 kW on {PEAK} is an estimate, not a measurement"]
    assert doubts(august) == [f"The ratchet comes from the peak of 120 kW on {PEAK}, which is an estimate"]


def test_an_estimate_beside_the_peak_is_no_doubt():
    usage = steady(40, "2026-07-01", "2026-09-01", peaks={PEAK: 120})
    usage.quality[place(usage, PEAK) - 1] = usage.quality[place(usage, PEAK) + 1] = Quality.ESTIMATED
    for bill in bills("LPM", usage):
        assert doubts(bill) == []
        assert "untimed_kwh" not in bill.to_json()
