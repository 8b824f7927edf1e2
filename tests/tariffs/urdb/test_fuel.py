"""What a record's words say of fuel. The wordings are invented."""

import pytest

from tests.tariffs.helpers import last_bill, steady, warns
from tests.tariffs.urdb.records import draft, imported, record

WORDINGS = {
    "extra": [
        "The fuel rider applies, but is not included",
        "Rates do not include the Power Cost Adjustment.",
        "Doesn't include taxes, fees or fuel",
        "FUEL, TAXES AND RIDERS ARE NOT INCLUDED",
        "Prices are exclusive of purchased power costs",
        "Includes the storm rider but not fuel",
        "Adjustments = Storm rider. PCA has not been included",
        "Adjustments = Storm rider, fuel not included",
        "Not included: fuel",
        "There is a monthly fuel charge. It is not reflected here.",
        "There is a monthly fuel charge. Not included.",
        "No fuel adjustment is included",
        "Fuel is billed separately",
        "Subject to the energy cost adjustment",
    ],
    "included": [
        "Adjustments = Storm rider\r\n+ Fuel + Non-Fuel rider",
        "Adjustment: fuel cost recovery, taxes not included",
        "Rates include fuel but not taxes",
        "Fuel is included; the franchise fee is not included",
        "Excludes taxes and includes the power cost adjustment",
        "The fuel clause applies and is included in the rate",
        "The adjustment is the fuel factor of May",
        "Fuel cost is shown in the adjustments column",
    ],
    "unsaid": [
        "",
        "See the fuel clause",
        "Taxes are not included",
        "Fuel varies by month. Taxes are not included",
        "Includes a credit for dual fuel heating",
        "Adjustments = Non-fuel rider",
        "Rates include base fuel and are subject to the power cost adjustment",
        "There is no fuel adjustment",
        "The minimum bill does not include fuel",
        "Rates include base fuel. The fuel adjustment is not included",
    ],
}


def reading(*periods, **fields):
    made = draft(record(*periods, **fields))
    return " ".join(["included"] * len(made.included) + ["extra"] * len(made.not_included)) or "unsaid"


@pytest.mark.parametrize(("meaning", "words"), [(key, words) for key in WORDINGS for words in WORDINGS[key]])
def test_wordings(meaning, words):
    assert reading(energycomments=words) == meaning


def test_a_clause_that_only_applies_may_be_in_the_adj():
    assert reading([{"rate": 0.1, "adj": 0.02}], energycomments="Subject to the fuel clause") == "unsaid"


def test_the_description_yields_to_the_energy_comments_and_to_monthly_fuel():
    sheet = {"description": "These charges do not include fuel."}
    assert reading(**sheet) == "extra"
    assert reading(**sheet, energycomments="Adjustments = Fuel") == "included"
    assert reading(**sheet, fueladjustmentsmonthly=[0.02] * 12) == "unsaid"


def test_a_bill_asks_for_extra_fuel_until_it_is_set(tmp_path):
    path = imported(tmp_path, record(energycomments="Fuel is not included"))
    usage = steady(1, "2024-04-01", "2024-05-01")
    assert warns(last_bill(path, usage), "Not included: fuel")
    bill = last_bill(path, usage, adjustments=[{"from": "2024-01", "fuel_per_kwh": 0.05}])
    assert (bill.total, bill.warnings) == (108, [])  # 720 kWh at 10¢ and 5¢.
