"""A store on Rate LPM at its prices of 2020, with two sub-meters.

The sheet: $50 a month, $4.74 for each kW of billing demand, 10.0433¢ for the first 250 kWh for each of those
kW, and 8.077¢ for the rest. The ratchet is 90% of the peak of June to September, for eleven months.
"""

from agent.accounts.aggregation import post_staged, stage_usage
from agent.ledger.intervals import Source
from tests.tariffs.helpers import steady

LPM = 'tariff = "LPM"'
PEAK = "2020-06-29 15:15"


def sub_meter_tables(url="tcp://127.0.0.1:1"):
    table = f'profile = "eastron-sdm630"\nurl = "{url}"\npoll_seconds = 60\n'
    return f"[meters.freezers]\n{table}\n[meters.ovens]\n{table}"


SUB_METERS = sub_meter_tables()


def post(ledger, name, usage):
    with ledger.transaction():
        source = Source("account" if name == "main" else "meter", name)
        post_staged(ledger, source, stage_usage(ledger, source, usage, detailed=True).improved)


def fill_store(ledger, until="2020-08-01"):
    """200 kW, of which 50 are the freezers and 20 the ovens. At the peak of 476 kW, those are 119 and 238."""
    for name, kw, peak in (("main", 200, 476), ("freezers", 50, 119), ("ovens", 20, 238)):
        post(ledger, name, steady(kw, "2020-06-01", until, peaks={PEAK: peak}))
