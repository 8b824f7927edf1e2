"""A house whose water heater and air conditioner obey commands, and make up for it afterwards."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, tzinfo

from drivers.simulator import LoadState

STEP_SECONDS = 60


@dataclass
class Appliance:
    kw: float
    need_kw: Callable[[float], float]
    """What it draws on average, by hour of the day, if left alone."""
    lead_kwh: float = 0.0
    """How far ahead it can get, as by cooling the house early."""
    mode: str = "running"
    behind_kwh: float = 0.0

    def draw(self, hour: float, hours: float, weather: float) -> float:
        self.behind_kwh += self.need_kw(hour) * weather * hours
        wanted_kwh = self.behind_kwh + (self.lead_kwh if self.mode == "preparing" else 0)
        kw = 0.0 if self.mode == "shed" else min(self.kw, max(0.0, wanted_kwh / hours))
        self.behind_kwh -= kw * hours
        return kw


def _bump(hour: float, at: float, width: float) -> float:
    return math.exp(-(((hour - at) / width) ** 2))


class House:
    def __init__(self, start: float, zone: tzinfo) -> None:
        self.appliances = {
            "water_heater": Appliance(4.5, lambda hour: 0.35 + _bump(hour, 7, 1) + _bump(hour, 18, 2)),
            "air_conditioning": Appliance(3.5, lambda hour: 0.3 + 2.1 * _bump(hour, 15.5, 4), lead_kwh=1.5),
        }
        self._zone, self._at = zone, start
        self._state = LoadState(0.0, 0.0, 4_200_000.0, 0.0, 0.0)
        self._lock = threading.Lock()

    def state(self, at: float) -> LoadState:
        with self._lock:
            while self._at < at:
                hours = min(at - self._at, STEP_SECONDS) / 3600
                self._at = min(at, self._at + STEP_SECONDS)
                local = datetime.fromtimestamp(self._at, self._zone)
                hour = local.hour + local.minute / 60
                kw = 0.5 + 0.9 * _bump(hour, 19, 2) + 0.15 * math.sin(self._at / 700)
                weather = 1 + 0.2 * math.sin(1.1 * local.day) * math.cos(0.4 * local.day + 1.85)
                kw += sum(appliance.draw(hour, hours, weather) for appliance in self.appliances.values())
                wh = self._state.import_wh + 1000 * kw * hours
                self._state = LoadState(kw, kw / 4, wh, 0.0, wh / 4)
            return self._state
