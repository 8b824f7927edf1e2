"""A ledger of each format that was ever released must open whole. These files are never made again.

Format 1 is a site's 6 kW from 23:00 on 30 June 2026 to 00:35, killed during an event with its heater shed,
and with its broker away since midnight. Its counter stood at 1000 kWh at first.
"""

import gzip
from decimal import Decimal
from pathlib import Path

import pytest

from agent.ledger.database import Ledger
from agent.ledger.intervals import Source
from agent.ledger.migrations import FORMAT
from tariffs.model.events import Event
from tests.rig import Rig, at, write_config

HEATER = '[loads.heater]\nkw = 4\ntopic = "relay"'


@pytest.fixture(params=range(1, FORMAT + 1))
def path(request, tmp_path):
    packed = Path(__file__).with_name("formats") / f"{request.param}.db.gz"
    (tmp_path / "ledger.db").write_bytes(gzip.decompress(packed.read_bytes()))
    return tmp_path / "ledger.db"


def test_every_table_reads(path):
    with Ledger(path, create=False) as ledger:
        for kind in ("meter", "account"):
            intervals = ledger.intervals.between(Source(kind, "main"))
            starts = range(at("2026-06-30 23:00"), at("2026-07-01 00:30"), 900)
            assert [each[:2] for each in intervals] == [(start, 1500) for start in starts]
        assert [(each.bill["billing_month"], each.bill["kwh"]) for each in ledger.bills.closed("main")] == [
            ("2026-06", 6)
        ]
        event = Event("drill", "shed", at("2026-06-30 23:50"), at("2026-07-01 00:40"))
        assert ledger.events.effective("main") == [event]
        assert ledger.prices.since("main", 0) == {at("2026-07-01 00:00"): Decimal("0.04321")}
        assert [(action.load, action.action) for action in ledger.actions.latest()] == [("heater", "shed")]


def test_the_site_carries_on_from_it(path):
    with Rig(write_config(path.parent, more=HEATER), "2026-07-01 01:00") as rig:
        rig.wh["main"] += 12_000
        rig.run(900, kw=6)
        assert rig.broker.payloads("relay") == ["ON"]
        sent = {each["start"][11:16]: each["kwh"] for each in rig.broker.payloads("interval")}
    assert sent.items() >= dict.fromkeys(["00:00", "00:15", "00:30", "00:45", "01:00"], 1.5).items()
