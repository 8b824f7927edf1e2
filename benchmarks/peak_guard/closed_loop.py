"""A year of one site under the real controller, policy and default target, with default settings.

It runs as a script in a checkout, with a pickled site on its input and the outcome on its output. It goes by
the released names, so that the same file tries this checkout and the released one.

Each appliance is on or off. It cycles once in each quarter hour, for as long as meets its need. One that
has been shed runs flat out until it has caught up. An air conditioner's room is one heat capacity behind one
resistance: it warms by the cooling that it has missed, and the excess fades with the room's time constant.

To save time, the controller is not asked while nothing is shed and there is headroom, and the target is
worked out each midnight, after a quarter hour that passed it, and every four hours while the load is near it.
"""

import json
import math
import pickle
import sys
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from agent.accounts.demand import Projection
from agent.control.situation import Situation
from tariffs.billing import Biller
from tariffs.market import Market
from tariffs.pattern import Pattern
from tariffs.plan import Plan
from tariffs.terms import Terms
from tariffs.usage import Quality, Usage

from tariffs import outlook
from tests.rig import Rig, at, write_config

QUARTER, POLL = 900, 30
POLLS = QUARTER // POLL
START = at("2024-01-01")
# The other load wanders, and forgets where it was in about this long.
WANDER_SECONDS = 180
# How fast a room warms on the year's hottest afternoon with no cooling, in °F an hour.
WARMING = 4.0
# The released guard makes no difference between the default target and a user's own.
DEFAULT = {"target_is_default": True} if "target_is_default" in Situation._fields else {}


@dataclass
class Appliance:
    kw: float
    needs: np.ndarray
    room_hours: float | None
    is_shed: bool = False
    behind: float = 0.0
    """In kW for one poll."""
    most_behind: float = 0.0
    switched: list[float] = field(default_factory=list)
    """When it was shed, restored, shed, and so on."""

    def __post_init__(self) -> None:
        self.kept = math.exp(-POLL / 3600 / (self.room_hours or math.inf))

    def cycles(self, dice: np.random.Generator) -> np.ndarray:
        """What it draws at each poll of each quarter hour, if it is left alone."""
        place = (np.arange(POLLS) + dice.integers(POLLS, size=(len(self.needs), 1))) % POLLS
        return self.kw * np.clip(POLLS * self.needs[:, None] / self.kw - place, 0, 1)

    def draw(self, usual_kw: float) -> float:
        wanted = self.kept * self.behind + usual_kw
        kw = 0.0 if self.is_shed else min(self.kw, wanted)
        self.behind = wanted - kw
        if self.behind > self.most_behind:
            self.most_behind = self.behind
        return kw

    @property
    def warmest(self) -> float:
        return WARMING * self.most_behind * POLL / 3600 / self.needs.max() if self.room_hours else 0.0


def wandering(kw: np.ndarray, spread: float, dice: np.random.Generator) -> np.ndarray:
    """Those quarter hours at each poll, with their energy unchanged."""
    kept = math.exp(-POLL / WANDER_SECONDS)
    noise = dice.normal(0, spread, (len(kw), POLLS))
    for poll in range(1, POLLS):
        noise[:, poll] = kept * noise[:, poll - 1] + math.sqrt(1 - kept**2) * noise[:, poll]
    shape = np.exp(noise)
    return kw[:, None] * shape / shape.mean(axis=1, keepdims=True)


class Target:
    """The default target, from the quarter hours so far."""

    def __init__(self, site: dict, sheddable_kw: float) -> None:
        plan = Plan(Terms(tariff=site["tariff"], past_peaks=site["past_peaks"]), Path())
        self._biller, self._profile = Biller(plan, Market()), Pattern(plan)
        self._sheddable = Decimal(sheddable_kw)
        self.fed = 0
        outlook.later_bills = lambda *_: None  # They take most of the time, and bear on no target.

    def after(self, kws: list[float]) -> float:
        wh = [round(250 * kw) for kw in kws[self.fed :]]
        usage = Usage(START + QUARTER * self.fed, wh, bytearray([Quality.IMPORTED]) * len(wh))
        self._biller.add(usage)
        self._profile.add(usage)
        self.fed = len(kws)
        return outlook._Future(self._biller, self._profile, usage.end).target(None, self._sheddable)


class Relays:
    """Stands in for the broker and the ledger, which would take most of the time. Every command is obeyed."""

    def __init__(self) -> None:
        self.owed = self.pending_restores = {}

    def __getattr__(self, _name: str):
        return lambda *_arguments: True


def guard_quarter(controller, loads: dict, start: int, target: float, other: list, usual: list) -> float:
    """Returns its kW. `usual` has, for each poll, what each appliance would draw if left alone."""
    appliances, total = list(loads.values()), 0.0
    pairs = [(controller.loads[name], appliance) for name, appliance in loads.items()]
    is_shed = any(appliance.is_shed for appliance in appliances)
    for poll in range(1, POLLS + 1):
        kw = other[poll - 1] + sum(map(Appliance.draw, appliances, usual[poll - 1]))
        total += kw
        done = poll % POLLS  # The last poll opens the next quarter hour.
        projected = ((total if done else 0) + kw * (POLLS - done)) / POLLS
        if projected <= target and not is_shed:
            continue
        now, left = start + POLL * poll, QUARTER - POLL * done
        projection = Projection(now + left, QUARTER, left, kw, projected, 0.0)
        headroom = projection.headroom_kw(target, "kW")
        controller.step(
            "main", Situation(now, None, None, projection, target, headroom, 2 * POLL + 3, **DEFAULT), now
        )
        for load, appliance in pairs:
            if (load.mode == "shed") != appliance.is_shed:
                appliance.is_shed = not appliance.is_shed
                appliance.switched.append(now)
                is_shed = any(appliance.is_shed for appliance in appliances)
    return total / POLLS


def guard_year(site: dict, folder: Path) -> dict:
    dice = np.random.default_rng(0)
    loads = {f"load{number}": Appliance(**each) for number, each in enumerate(site["appliances"])}
    appliances = list(loads.values())
    other = wandering(site["kw"] - sum(each.needs for each in appliances), site["restlessness"], dice)
    usual = np.stack([appliance.cycles(dice) for appliance in appliances], axis=2)
    whole = other + usual.sum(axis=2)
    projected = (whole.cumsum(axis=1) + whole * np.arange(POLLS)[::-1]) / POLLS
    highest = np.maximum(projected.max(axis=1), whole[:, -1]).tolist()

    tables = "".join(f'[loads.{name}]\nkw = {load.kw}\ntopic = "{name}"\n' for name, load in loads.items())
    config = write_config(folder, f'tariff = "{site["tariff"]}"', tables, "discovery = false", poll=POLL)
    first, last = site["edges"][0], site["edges"][-1]
    kws, targets, target = site["kw"][:first].tolist(), [], math.inf
    midnights = {(at(f"{day} 00:00") - START) // QUARTER for day in np.arange("2024", "2025", dtype="M8[D]")}
    with Rig(config, "2024-01-01") as rig:
        controller = rig.site.controller
        controller.actuator = controller.switchboard = Relays()
        controller._announce = lambda *_: None
        default = Target(site, sum(appliance.kw for appliance in appliances))
        for quarter in range(first, last):
            is_busy = any(appliance.is_shed or appliance.behind for appliance in appliances)
            is_near = is_busy or highest[quarter] > target
            if quarter in midnights or kws[-1] > target or (is_near and quarter >= default.fed + 16):
                target = default.after(kws)
            targets.append(target)
            if is_busy or highest[quarter] > target:
                polls = other[quarter].tolist(), usual[quarter].tolist()
                kws.append(guard_quarter(controller, loads, START + QUARTER * quarter, target, *polls))
            else:
                kws.append(float(site["kw"][quarter]))
    return {
        "kw": kws + site["kw"][last:].tolist(),
        "targets": targets,
        "switched": [appliance.switched for appliance in appliances],
        "warmest": max(appliance.warmest for appliance in appliances),
    }


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        json.dump(guard_year(pickle.load(sys.stdin.buffer), Path(scratch)), sys.stdout)
