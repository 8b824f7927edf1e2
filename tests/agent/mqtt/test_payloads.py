"""What the messages say, apart from how they are sent."""

from datetime import UTC
from decimal import Decimal

from agent.mqtt import payloads
from tariffs.signals.marginal_cost import CostProjection


def test_the_bill_never_heads_for_less_than_it_has_reached():
    projection = CostProjection(Decimal("21.91"), None, Decimal(0), Decimal(0), None, [])
    assert payloads.bill(0, UTC, {"total": 21.92}, projection)["projected_total"] == 21.92
    assert payloads.bill(0, UTC, {"total": 3.5}, projection)["projected_total"] == 21.91
