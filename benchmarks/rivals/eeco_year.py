"""One time-of-use tariff with a demand charge (RTA) on the 2024 usage file given, month by month, in eeco."""

import sys

import pandas
from eeco import costs

COLUMNS = [
    "type",
    "name",
    "month_start",
    "month_end",
    "weekday_start",
    "weekday_end",
    "hour_start",
    "hour_end",
]
CHARGES = [
    (("customer", "base", 1, 12, 0, 6, 0, 24), 14.5),
    (("demand", "maximum", 1, 12, 0, 6, 0, 24), 1.5),
    (("energy", "economy", 1, 12, 0, 6, 0, 24), 0.076557),
    (("energy", "summer", 6, 9, 0, 4, 13, 19), 0.15),
    (("energy", "early", 1, 3, 0, 4, 5, 9), 0.02),
    (("energy", "late", 11, 12, 0, 4, 5, 9), 0.02),
]
rates = pandas.DataFrame(
    [{**dict(zip(COLUMNS, row, strict=True)), "charge": charge} for row, charge in CHARGES]
)
rates["utility"], rates["basic_charge_limit"] = "electric", 0.0

kw = pandas.read_csv(sys.argv[1])["kwh"].to_numpy() * 4
total = 0.0
for start in pandas.date_range("2024-01-01", periods=12, freq="MS"):
    end = start + pandas.offsets.MonthBegin()
    month = kw[(start.day_of_year - 1) * 96 :][: (end - start).days * 96]
    total += costs.calculate_cost(costs.get_charge_dict(start, end, rates), {"electric": month})[0]
print(round(total, 2))
