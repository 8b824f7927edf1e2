"""Publishing an account's signals: each message goes out when its signal has been worked out again."""

from datetime import tzinfo

from agent.accounts.signals import AccountSignals
from agent.ledger.tables import Json
from agent.mqtt import payloads
from agent.mqtt.publisher import Publisher


class AccountPublisher:
    def __init__(self, signals: AccountSignals, publisher: Publisher) -> None:
        self._signals = signals
        self._publisher = publisher
        self._topic = f"accounts/{signals.account.name}"
        self._published: dict[str, object] = {}

    def publish(self, now: float) -> None:
        signals, publisher, topic, zone = self._signals, self._publisher, self._topic, self._zone
        if self._is_news("price", signals.quote):
            publisher.retain_if_changed(
                f"{topic}/price", payloads.price(now, zone, signals.quote, signals.costs)
            )
        if self._is_news("event", signals.events):
            publisher.retain_if_changed(f"{topic}/event", payloads.event(now, zone, *signals.events))
        if signals.event_report and self._is_news("event/report", signals.event_report):
            publisher.retain(f"{topic}/event/report", payloads.event_report(now, zone, *signals.event_report))
        if self._is_news("forecast", signals.forecast):
            slots = payloads.forecast(zone, signals.forecast)
            if slots != publisher.latest.get(f"{topic}/forecast"):
                publisher.retain(f"{topic}/forecast", slots)
        if self._is_news("bill", signals.bill):
            publisher.retain(f"{topic}/bill", payloads.bill(now, zone, signals.bill, signals.costs), qos=0)
        if signals.account.meters and self._is_news("demand", signals.demand):
            projection, end, unit, headroom_kw = signals.demand
            message = payloads.demand(
                now, zone, end, unit, projection, headroom_kw, signals.bill, signals.costs
            )
            publisher.send(f"{topic}/demand", message)

    def publish_closed(self, now: float, bill: Json) -> None:
        message = {"time": payloads.iso_time(now, self._zone), **bill}
        self._publisher.retain(f"{self._topic}/bill/closed", message)

    @property
    def _zone(self) -> tzinfo:
        return self._signals.account.plan.timezone

    def _is_news(self, name: str, signal: object) -> bool:
        is_news = self._published.get(name) is not signal
        self._published[name] = signal
        return is_news
