"""One load's next deadline, and what it has had towards it."""

import logging
import math
import sqlite3
from dataclasses import dataclass, field
from datetime import datetime, time, timedelta, tzinfo

from agent.control.load import Load
from agent.control.planning.outlook import USUAL_DAYS
from agent.control.settings import MOST_KWH, clock_time
from agent.ledger.database import Ledger
from agent.metering.clock_steps import EARLIEST_TIME
from agent.metering.meter_state import LiveMeter
from tariffs.model.time_units import DAY, HOUR, QUARTER_HOUR, quarter_start

log = logging.getLogger(__name__)

# A load that has power, and draws under this share of its rating for this long, is full or not there.
IDLE_SHARE, IDLE_SECONDS = 0.05, 300
# A car that was away for this long has been driven, and needs its kWh afresh.
TRIP_SECONDS = 30 * 60
# Less than this is not worth a start, or a write to the SD card.
LEAST_KWH = 0.01
# A run that is under way goes on to the last Wh.
LAST_KWH = 0.001
UNPLUGGED_WORDS = ("off", "false", "0", "disconnected", "not connected", "unplugged", "available", "a")


@dataclass
class NeedRecord:
    """What outlasts a restart. Times are on the wall clock."""

    made_for: str = ""
    """The times in the config when the deadline was set."""
    start: float = 0.0
    deadline: float = 0.0
    usual_deadline: float = 0.0
    """That of the config, where `deadline` has been changed."""
    changed_kwh: float | None = None
    had_kwh: float = 0.0
    meter: str | None = None
    meter_wh: float | None = None
    measured_kw: float | None = None
    unplugged_at: float | None = None
    drawn: dict[int, float] = field(default_factory=dict)
    """The kWh of each recent quarter hour."""


class LoadNeed:
    def __init__(self, load: Load, meter: LiveMeter | None, ledger: Ledger, zone: tzinfo) -> None:
        self.load, self.zone, self._ledger = load, zone, ledger
        # In a dry run the meter shows what the load does unplanned.
        self.meter = None if load.dry_run else meter
        self.record = NeedRecord(**ledger.state.get("plan", load.name) or {})
        self.record.drawn = {int(start): kwh for start, kwh in self.record.drawn.items()}
        if not (load.settings.plug_topic or load.settings.plug_entity):
            self.record.unplugged_at = None
        if self.record.meter != load.settings.meter:
            self.record.meter, self.record.meter_wh, self.record.measured_kw = load.settings.meter, None, None
        self.idle = False
        self.has_power = False
        self._counted_at: float | None = None
        self._drew_at = math.inf
        self._saved = (0, self.record.had_kwh)

    @property
    def needs_kwh(self) -> float:
        changed = self.record.changed_kwh
        return self.load.settings.needs_kwh or 0.0 if changed is None else changed

    @property
    def to_go_kwh(self) -> float:
        left = self.needs_kwh - self.record.had_kwh
        return left if left >= (LAST_KWH if self.has_power else LEAST_KWH) else 0.0

    @property
    def kw(self) -> float:
        """A car may take less than its charger's rating."""
        return min(self._measured_kw, self.load.kw_range[1])

    @property
    def least_kw(self) -> float:
        """Less than `kw` only where it can be turned down."""
        return min(self.kw, self.load.kw_range[0])

    @property
    def _measured_kw(self) -> float:
        return (self.meter and self.record.measured_kw) or self.load.settings.kw

    @property
    def unplugged(self) -> bool:
        return self.record.unplugged_at is not None

    @property
    def present_kw(self) -> float:
        if self.meter and self.meter.online and self.meter.integrator.kw is not None:
            return max(0.0, self.meter.integrator.kw)
        return self.load.kw if self.has_power and not self.unplugged else 0.0

    @property
    def metered_kw(self) -> float:
        """Its part in what the account's meter shows."""
        return 0.0 if self.load.dry_run else self.present_kw

    @property
    def min_shed_seconds(self) -> float:
        return self.load.settings.least_shed_seconds("plan")

    def slack_seconds(self, now: float) -> float:
        """How much longer it can stay off, and still have its kWh in time."""
        return self.record.deadline - now - HOUR * self.to_go_kwh / self.kw

    def is_uncounted(self, monotonic: float) -> bool:
        return bool(self.meter and (self.meter.is_away(monotonic) or self.meter.integrator.kw is None))

    def take_plug(self, state: str, now: float) -> None:
        """Any other word counts as plugged in, `unknown` too: a plan that is not needed does no harm."""
        record = self.record
        word = state.strip().lower().replace("_", " ")
        if (word in UNPLUGGED_WORDS) == self.unplugged:
            return
        if record.unplugged_at is None:
            record.unplugged_at = now
        else:
            if now - record.unplugged_at >= TRIP_SECONDS:
                record.had_kwh = 0.0
            record.unplugged_at, self.idle, self._drew_at = None, False, math.inf
        self.save(now)

    def change(self, message: object, now: float) -> str:
        """Change the next deadline or its kWh, and say in words what holds. `{}` goes back to the config."""
        if not isinstance(message, dict) or message.keys() - {"ready_by", "needs_kwh"}:
            raise ValueError(
                'a change of plan is {"ready_by": "07:00", "needs_kwh": N}, either of them, or {}'
            )
        kwh = message.get("needs_kwh", 0)
        if isinstance(kwh, bool) or not isinstance(kwh, int | float) or not 0 <= kwh <= MOST_KWH:
            raise ValueError(f"needs_kwh is a number from 0 to {MOST_KWH}")
        if now < EARLIEST_TIME:
            raise ValueError("the clock has not been set")
        ready_by = clock_time(message["ready_by"]) if "ready_by" in message else None
        self.follow_deadline(now)
        record = self.record
        if ready_by:
            record.start, record.deadline = min(record.start, now), self._next(ready_by, now)
        if "needs_kwh" in message:
            record.changed_kwh = kwh
        if not message:
            record.changed_kwh = None
            self._set_deadline(now)
        self.save(now)
        return f"{self.needs_kwh:g} kWh by {datetime.fromtimestamp(record.deadline, self.zone):%F %R}"

    def count(self, now: float, monotonic: float, has_power: bool) -> None:
        """Add what it has drawn since the last call."""
        record = self.record
        seconds = 0.0 if self._counted_at is None else monotonic - self._counted_at
        self.has_power, self._counted_at = has_power, monotonic
        kwh = self.present_kw * seconds / HOUR
        if self.meter:
            wh = self.meter.integrator.import_wh if self.meter.online else None
            if wh is not None:
                kwh = 0.0 if record.meter_wh is None else max(0.0, wh - record.meter_wh) / 1000
                record.meter_wh = wh
            elif record.meter_wh is not None or not self.meter.online:
                kwh = 0.0  # Its next count will have it.
            self._watch_draw(monotonic, seconds)
        if kwh:
            # It was drawn just before now, which may be the first instant of another quarter hour.
            quarter = quarter_start(now - min(seconds, QUARTER_HOUR) / 2)
            record.drawn[quarter] = record.drawn.get(quarter, 0.0) + kwh
            record.had_kwh += kwh if now > record.start else 0.0
        saved_in, saved_kwh = self._saved
        if quarter_start(now) != saved_in and abs(record.had_kwh - saved_kwh) >= LEAST_KWH:
            self.save(now)

    def follow_deadline(self, now: float) -> None:
        """Go on to the next deadline once this one has passed, unless the load is still catching up."""
        record = self.record
        if now >= record.deadline:
            # Twice the time that all its kWh take allows for some sheds, and ends a wait that is in vain.
            in_time = now - record.deadline < min(DAY / 2, 2 * HOUR * self.needs_kwh / self.kw)
            if in_time and self.to_go_kwh and not (self.unplugged or self.idle):
                return
            # A changed deadline stands for the usual one of its own day.
            same_day = self._next("00:00", record.deadline) > record.usual_deadline
            self._set_deadline(max(now, record.usual_deadline) if same_day else now)
            record.had_kwh, record.changed_kwh, record.meter_wh = 0.0, None, None
        elif record.made_for != self._times or record.deadline - now > 2 * DAY + HOUR:
            self._set_deadline(now)  # The config has changed, or the clock has gone back.
        else:
            return
        self.save(now)

    def save(self, now: float) -> None:
        record = self.record
        if now < EARLIEST_TIME:
            return
        record.drawn = {
            start: round(kwh, 3)
            for start, kwh in record.drawn.items()
            if now - USUAL_DAYS * DAY <= start <= now and (kwh >= LEAST_KWH or start == quarter_start(now))
        }
        self._saved = (quarter_start(now), record.had_kwh)
        try:
            self._ledger.state.put("plan", self.load.name, vars(record))
        except sqlite3.OperationalError as error:
            log.error("the plan of load %s will not outlast a restart: %s", self.load.name, error)

    @property
    def _times(self) -> str:
        return f"{self.load.settings.hold_from} to {self.load.settings.ready_by}"

    def _set_deadline(self, after: float) -> None:
        record, settings = self.record, self.load.settings
        assert settings.ready_by
        record.made_for, record.start = self._times, 0.0
        record.deadline = record.usual_deadline = self._next(settings.ready_by, after)
        if settings.hold_from:
            day_before = (datetime.fromtimestamp(record.deadline, self.zone) - timedelta(1)).timestamp()
            record.start = self._next(settings.hold_from, day_before - 1)

    def _next(self, clock: str, after: float) -> float:
        """The first instant after `after` at which the local clock shows that time."""
        day = datetime.fromtimestamp(after, self.zone).date()
        times = (datetime.combine(day + timedelta(n), time.fromisoformat(clock), self.zone) for n in range(3))
        return next(each.timestamp() for each in times if each.timestamp() > after)

    def _watch_draw(self, monotonic: float, seconds: float) -> None:
        rating = self.load.settings.kw
        if self.is_uncounted(monotonic) or not self.has_power:
            self._drew_at = math.inf
        elif self.present_kw >= IDLE_SHARE * rating:
            self.idle, self._drew_at = False, monotonic
            # An average over about a quarter hour, at its full level, so that a slow start does not upset it.
            weight = min(1.0, seconds / QUARTER_HOUR) if self.load.kw == rating else 0.0
            self.record.measured_kw = (1 - weight) * self._measured_kw + weight * self.present_kw
        else:
            self._drew_at = min(self._drew_at, monotonic)
            self.idle |= monotonic - self._drew_at >= IDLE_SECONDS
