"""A site whose meter follows the commands to its loads. Times are of the day, on 15 July 2026."""

import json
from datetime import datetime

from tests.rig import CHICAGO, Rig, iso

DAY = "2026-07-15"


def load(name, kw, **more):
    """A `[loads.X]` table, commanded on `cmnd/X`."""
    lines = (
        f"{key} = {json.dumps(value)}" for key, value in {"kw": kw, "topic": f"cmnd/{name}", **more}.items()
    )
    return "\n".join((f"[loads.{name}]", *lines))


def time_of_day(instant):
    return f"{datetime.fromtimestamp(instant, CHICAGO):%T}".removesuffix(":00")


class Premises(Rig):
    def __init__(self, config, start, kw):
        super().__init__(config, f"{DAY} {start}")
        self.fixed_kw, self.kvar_per_kw = kw, None
        self.draws = {name: settings.kw for name, settings in self.config.loads.items()}
        """What each load draws unless it is shed."""
        self._last, self._read = {}, 0

    def until(self, time, fixed_kw=None):
        self.fixed_kw = self.fixed_kw if fixed_kw is None else fixed_kw
        self.run(time if " " in time else f"{DAY} {time}", self._kw)

    def event(self, start, end, kind="critical-peak"):
        span = {"start": iso(f"{DAY} {start}"), "end": iso(f"{DAY} {end}")}
        self.send("accounts/main/event/set", {"id": start, "kind": kind, **span})
        assert self.broker.last("event/result")["accepted"]

    def commands(self, name):
        """With their times, and with the repeats."""
        return [
            (time_of_day(sent.time), sent.text) for sent in self.broker.sent if sent.topic == f"cmnd/{name}"
        ]

    def switches(self, name):
        commands = self.commands(name)
        return [
            now for before, now in zip([("", ""), *commands], commands, strict=False) if before[1] != now[1]
        ]

    def actions(self, name):
        return [
            (action.action, action.reason) for action in self.ledger.actions.latest() if action.load == name
        ]

    def state(self, name):
        return self.broker.last(f"loads/{name}/state")

    def quarters(self):
        return [interval["kw"] for interval in self.broker.payloads("interval")]

    def _kw(self):
        self._last |= {sent.topic: sent.text for sent in self.broker.sent[self._read :]}
        self._read = len(self.broker.sent)
        loads = self.config.loads
        return self.fixed_kw + sum(
            kw
            for name, kw in self.draws.items()
            if self._last.get(loads[name].topic) != loads[name].shed_payload
        )

    def _poll(self, kw, _kvar):
        super()._poll(kw, self.kvar_per_kw and self.kvar_per_kw * kw)
