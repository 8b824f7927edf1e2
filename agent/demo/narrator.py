"""Tells the demo's day from the messages on the broker, as any subscriber could."""

from collections.abc import Iterator
from typing import Any

from tariffs.model.formatting import dollars_per_kwh

HEADING = f"{'time':<7}{'period':<15}{'price':<13}{'demand':>9}{'used':>12}{'bill':>9}"


class Narrator:
    def __init__(self) -> None:
        self.latest: dict[str, Any] = {}

    def tell(self, topic: str, message: Any) -> Iterator[str]:
        """`topic` is the part after the site's name."""
        before, self.latest[topic] = self.latest.get(topic), message
        match topic.split("/"):
            case ["accounts", _, "interval"] if message["end"][14:16] == "00":
                yield from self._row(message)
            case ["accounts", _, "price"] if before and before["period"] != message["period"]:
                yield _note(message, f"{message['period']} begins: {dollars_per_kwh(message['price'])}")
            case ["accounts", _, "event"] if message["state"] == "pending":
                span = f"{message['start'][11:16]} to {message['end'][11:16]}"
                yield _note(message, f"SmartPower announces a critical peak, {span}")
            case ["loads", name, "state"] if before and not before["state"] == message["state"] == "shed":
                running = "pre-cooling" if message["reason"] else "restored"
                what = "shed" if message["state"] == "shed" else running
                yield _note(message, f"{name.replace('_', ' ')} {what}")
            case ["accounts", _, "event", "report"] if message["saved"] is not None:
                used = "the event used {kwh:.1f} kWh against a usual {baseline_kwh:.1f}"
                saved = "saved ${saved:.2f}, or ${saved_if_made_up:.2f} once the energy is made up"
                yield _note(message, f"{used}: {saved}".format(**message))

    def _row(self, interval: dict[str, Any]) -> Iterator[str]:
        price, bill = self.latest.get("accounts/main/price"), self.latest.get("accounts/main/bill")
        if price and bill:
            yield (
                f"{interval['end'][11:16]:<7}{price['period']:<15}{dollars_per_kwh(price['price']):<13}"
                f"{interval['kw']:>6.2f} kW{bill['kwh']:>8.1f} kWh{'$' + format(bill['total'], '.2f'):>9}"
            )


def _note(message: dict[str, Any], text: str) -> str:
    return f"{message['time'][11:16]}  >> {text}"
