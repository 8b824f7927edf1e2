"""One meter's readings to its intervals, whatever the clock does.

Energy is never dropped for want of a time to put it in. What cannot be placed, because the clock went
back or cannot be right, goes into the open interval as untimed: billed, but never counted as demand.
"""

import math
from collections import deque
from typing import Any, NamedTuple

from agent.metering.channel import DAY, Channel, Span
from agent.metering.position import Position, Totals
from drivers.reading import Reading
from tariffs.usage import QUARTER_HOUR, Interval, Quality, quarter_start

# A gateway with no real-time clock starts in 1970. Nothing before this is a time of day.
EARLIEST_TIME = 946_684_800
STEP_SECONDS = 120
# How long after a start, or a step, the clock may still be put right.
DOUBT_SECONDS = 3600
LONGEST_UNNOTICED_STOP = 90 * DAY
# Assumed of a site until it has shown more: with power readings to go by, and without.
LEAST_CEILING_KW = 10
BLIND_CEILING_KW = 1000
# The highest demand seen is forgotten with a half-life of five weeks.
PEAK_DECAY = 0.9998
# Energy at this many times the highest known load was not used in the time that the clock shows.
SURPRISE = 10
SLOPE_SECONDS = 60


class Doubt(NamedTuple):
    """Where to go back to, should the clock be stepped in `direction` (1 or -1) before `until`."""

    position: Position
    direction: int
    until: float


class Integrator:
    def __init__(self, poll_seconds: float, identity: str, saved: dict[str, Any] | None = None) -> None:
        """`identity` says what the counts mean. Counts saved under another one are not compared."""
        self.gap_seconds = max(60.0, 2.5 * poll_seconds)
        self.position: Position | None = None
        self.closed: list[Interval] = []
        """Intervals for the owner to take away."""
        self.retracted_from: int | None = None
        """Set when intervals given out earlier, from this start on, turn out to carry the wrong time."""
        self.kw: float | None = None
        self.kvar = 0.0
        self.began: float = 0.0
        """When the very first reading was placed, if that was in this run."""
        self._identity = identity
        self._channels = (Channel(), Channel(), Channel())
        self._reactive = self._waited = False
        self._peak_kw = 0.0
        self._intervals_seen = 0
        self._last: tuple[float, float] | None = None
        self._running = False
        self._unplaced: Totals | None = None
        self._doubt: Doubt | None = None
        self._counts: deque[tuple[float, float]] = deque()
        if saved:
            self._restore(saved)

    @property
    def import_wh(self) -> float | None:
        channel = self._channels[0]
        return channel.total if channel.counted or self._last else None

    @property
    def export_wh(self) -> float:
        return self._channels[1].total

    @property
    def restarts(self) -> int:
        """How often in this run the import counter was reset or replaced."""
        return self._channels[0].counter.restarts

    @property
    def open_interval(self) -> Interval | None:
        return self.position.interval(self._reactive) if self.position else None

    def add(self, time: float, monotonic: float, reading: Reading) -> None:
        kw, kvar = reading.values.get("kw"), reading.values.get("kvar")
        resumed = not self._running
        last_time, last_monotonic = self._last or (time, monotonic)
        real = monotonic - last_monotonic
        stepped = time - last_time - real
        # Within one boot the monotonic clock says how long it has really been, also across a restart.
        rebooted = resumed and (abs(stepped) > 2 or real < 0)
        if rebooted:
            real = stepped = 0.0
        seconds = max(0.0, real, time - last_time if last_time > EARLIEST_TIME else 0.0)
        unknown = LONGEST_UNNOTICED_STOP if resumed else 0.0
        known_kw = max(self._peak_kw, abs(kw or 0.0), abs(self.kw or 0.0))
        blind = kw is None and not self._intervals_seen
        ceiling_w = 1000 * max(known_kw, BLIND_CEILING_KW if blind else LEAST_CEILING_KW)
        span = Span(seconds, resumed or seconds > self.gap_seconds, ceiling_w, unknown)

        self.kvar = kvar or 0.0
        if kw is not None:
            self.kw = kw
        earlier_wh = self._count(reading, span)
        if earlier_wh is None:
            return
        imported, exported, reactive = self._channels
        if kw is None:
            self.kw = self._slope_kw(monotonic, imported.total, span.gap)

        totals = (imported.level, exported.level, reactive.level)
        self._last, self._running = (time, monotonic), True
        if not self.position:
            self._begin(time, totals)
            return
        wall, wh = time - self.position.time, totals[0] - self.position.totals[0]
        rebooted |= resumed and wh > SURPRISE * known_kw * wall / 3.6
        if rebooted or abs(stepped) > STEP_SECONDS or wall <= 0:
            self._place_in_doubt(time, monotonic, totals, None if rebooted else stepped)
            return
        timed_wh = wh * wall / real if real > wall + 2 else wh
        timed_wh = min(timed_wh, SURPRISE * ceiling_w * max(wall, QUARTER_HOUR) / 3600)
        self._place(time, totals, max(earlier_wh, wh - timed_wh), span.gap)

    def saved(self) -> dict[str, Any]:
        """Everything that a restart needs, as JSON."""
        return {
            "identity": self._identity,
            "channels": [channel.saved() for channel in self._channels],
            "position": self.position,
            "unplaced": self._unplaced,
            "last": self._last,
            "reactive": self._reactive,
            "peak_kw": self._peak_kw,
            "intervals_seen": self._intervals_seen,
        }

    def _restore(self, saved: dict[str, Any]) -> None:
        imported, exported, reactive = map(Channel.restored, saved["channels"])
        self._channels = (imported, exported, reactive)
        self.position = Position.restored(saved["position"]) if saved["position"] else None
        self._unplaced = tuple(saved["unplaced"]) if saved["unplaced"] else None
        self._reactive = saved["reactive"]
        self._last = tuple(saved["last"]) if saved["last"] else None
        if saved["identity"] == self._identity:
            self._peak_kw, self._intervals_seen = saved["peak_kw"], saved["intervals_seen"]
            return
        for channel in self._channels:
            channel.counter.start_over()
            channel.counted = False

    def _count(self, reading: Reading, span: Span) -> float | None:
        """Update the channels. Returns what the import channel does: None if the reading cannot be placed."""
        kw, kvar, counters = reading.values.get("kw"), reading.values.get("kvar"), reading.counters
        imported, exported, reactive = self._channels
        earlier_wh = imported.update(counters.get("import_wh"), _watts(kw), span)
        in_doubt = []
        for channel, count, watts in (
            (exported, counters.get("export_wh"), _watts(None if kw is None else -kw)),
            (reactive, counters.get("import_varh"), _watts(kvar)),
        ):
            if count is None and earlier_wh is None:
                continue  # the next span will cover this one
            if channel.update(count, watts, span) is None and count:
                in_doubt.append(channel)
            self._reactive |= channel is reactive and (count or watts) is not None
        # A gap's reactive energy must be spread with the rest, or it would make a false kVA peak.
        self._waited = bool(in_doubt) and span.gap and not self._waited
        if self._waited or earlier_wh is None:
            return None
        for channel in (exported, reactive):
            channel.coast()
        return earlier_wh

    def _begin(self, time: float, totals: Totals) -> None:
        opening = self._unplaced or totals
        if time < EARLIEST_TIME:
            self._unplaced = opening
            return
        partial = time - quarter_start(time) > self.gap_seconds
        self.position = Position(time, totals, opening, totals[0] - opening[0], partial)
        self.began, self._unplaced = time, None

    def _place_in_doubt(self, time: float, monotonic: float, totals: Totals, stepped: float | None) -> None:
        """Place a reading that lies in the past, or follows a step of the clock or (None) a reboot."""
        assert self.position
        position = self.position
        doubt = self._doubt if self._doubt and monotonic < self._doubt.until else None
        if doubt and (stepped or 0) * doubt.direction > STEP_SECONDS and time > doubt.position.time:
            position, self._doubt, stepped = doubt.position, None, None
            self.position = position
            self.closed = [interval for interval in self.closed if interval.start < position.start]
            self.retracted_from = min(position.start, self.retracted_from or position.start)
        elif time <= position.time:
            behind_since = doubt.position if doubt and doubt.direction > 0 else position
            self._doubt = Doubt(behind_since, 1, monotonic + DOUBT_SECONDS)
            untimed_wh = position.untimed_wh + totals[0] - position.totals[0]
            self.position = position._replace(totals=totals, untimed_wh=untimed_wh)
            return
        else:
            self._doubt = Doubt(position, -1 if (stepped or 0) > 0 else 1, monotonic + DOUBT_SECONDS)
        wh, wall = totals[0] - position.totals[0], time - position.time
        timed_wh = self._credible_wh(wall) if stepped is None else wh * wall / (wall + max(0.0, -stepped))
        self._place(time, totals, max(0.0, wh - timed_wh), wall > self.gap_seconds)

    def _credible_wh(self, seconds: float) -> float:
        """More than this in a stop of `seconds` suggests that the clock missed part of the stop."""
        if self._intervals_seen >= DAY // QUARTER_HOUR:
            return self._peak_kw * seconds / 3.6
        # Of a site that we hardly know, a long stop is simply believed.
        return math.inf if seconds >= DOUBT_SECONDS else max(self._peak_kw, self.kw or 0.0) * seconds / 3.6

    def _place(self, time: float, totals: Totals, untimed_wh: float, gap: bool) -> None:
        assert self.position
        self.position, closed = self.position.advance(time, totals, untimed_wh, gap, self._reactive)
        if gap and not self._channels[0].counted:
            # With no counter the energy of a gap is unknown, which is not the same as none.
            self.position, closed = self.position._replace(estimated=True), closed[:1]
        if not closed:
            return
        self.closed += closed
        for channel in self._channels:
            channel.interval_closed()
        for interval in closed:
            if interval.quality is Quality.MEASURED or not gap:
                self._peak_kw = max(self._peak_kw * PEAK_DECAY, interval.kw)
                self._intervals_seen += 1

    def _slope_kw(self, monotonic: float, total: float, gap: bool) -> float | None:
        """Power from the counter alone, over a minute or at least its last two counts."""
        counts = self._counts
        if gap:
            counts.clear()
        if not counts or total != counts[-1][1]:
            counts.append((monotonic, total))
        while len(counts) > 2 and monotonic - counts[1][0] >= SLOPE_SECONDS:
            counts.popleft()
        if len(counts) < 2:
            return 0.0 if monotonic - counts[0][0] >= SLOPE_SECONDS else None
        # Once a count is overdue, the load can be no more than would have brought it by now.
        seconds = max(counts[-1][0] - counts[0][0], (monotonic - counts[-1][0]) * (len(counts) - 1))
        return 3.6 * (total - counts[0][1]) / seconds if seconds else None


def _watts(kw: float | None) -> float | None:
    """The flow in a channel's own direction."""
    return None if kw is None else max(kw, 0.0) * 1000


def open_interval_of(saved: dict[str, Any] | None) -> Interval | None:
    """The interval that was open when `Integrator.saved` was called."""
    if not saved or not saved["position"]:
        return None
    return Position.restored(saved["position"]).interval(saved["reactive"])
