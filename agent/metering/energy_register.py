"""One kind of energy (import, export or reactive), followed more finely than its counter counts.

The counter is the truth, but one that steps by 1 kWh would show a steady 6 kW as 4 kW and 8 kW in turn.
So power readings carry the level on between counts, and each count corrects it.
"""

from dataclasses import dataclass, field
from typing import Any

from agent.metering.checks.power_witness import LONGEST_REFRESH_SECONDS, NEGLIGIBLE_WH, Move, PowerWitness
from agent.metering.counter import NOT_NET, Bounds, Counter, CounterState, NetCount, Unclaimed
from agent.metering.registers.span import SHORT_GAP_SECONDS, Span
from agent.metering.registers.standstill import SeenSteps, Standstill, is_round_step
from agent.metering.units import trapezoid_wh, wh_from_watts
from drivers.model.reading import Count
from tariffs.model.time_units import DAY

# A counter that steps by no more than this needs no help from the power readings.
FINE_STEP_WH = 1
# In a long gap the load may have been this many times the highest that is known.
LONG_GAP_FACTOR = 3
# A count fits a reset if this many times the known load would have reached it from zero.
RESET_FACTOR = 1.25
# Totals that differ by less than this differ by rounding.
ROUNDING_WH = 1e-4


@dataclass
class EnergyRegister:
    counter: Counter = field(default_factory=Counter)
    counted: bool = False
    """The meter has this counter. Otherwise power readings are all there is."""
    level: float = 0.0
    """The Wh so far. It never falls, and is within one count of the counter's total."""
    withheld: float = field(default=0.0, init=False)
    """The part of the counter's total that has been netted against the opposite flow, or waits to be."""
    witness: PowerWitness = field(default_factory=PowerWitness, init=False)
    has_begun: bool = field(default=False, init=False)
    """Energy has been counted from an earlier reading, so a first count must not become the total."""
    peak_watts: float = field(default=0.0, init=False)
    """The highest demand that is known for this kind of energy, if any is."""
    counted_wh: float = field(default=0.0, init=False)
    """How far the latest reading moved the counter."""
    drawn_wh: float = field(default=0.0, init=False)
    """The energy of the latest span according to the power readings."""
    caught_up_wh: float = field(default=0.0, init=False)
    """What the latest reading added that was used before its span, but in the open interval."""
    misled: bool = field(default=False, init=False)
    """The latest count shows that the level has followed a power reading that was out of date."""
    count_believed: bool = field(default=False, init=False)
    """The latest reading had a count for this register, and it was believed."""
    just_moved: bool = field(default=False, init=False)
    """That count is a step on from the one of the poll before, so it is up to date."""
    seen: SeenSteps = field(default_factory=SeenSteps, init=False)
    _followed_total: float = field(default=0.0, init=False)
    """The total with which the level was last brought into line."""
    _first_count: bool = field(default=False, init=False)
    _estimate: float = field(default=0.0, init=False)
    """The best guess at the Wh so far. Unlike the level, a count can pull it back."""
    _last_watts: float | None = field(default=None, init=False)
    _watts_before: float | None = field(default=None, init=False)
    """The power at the last believed count before the latest reading."""
    _missed: Span | None = field(default=None, init=False)
    """The time that has been placed without a count for this register."""
    _standstill: Standstill = field(default_factory=Standstill, init=False)
    _shown: float | None = field(default=None, init=False)
    """The latest count, believed or not."""

    def __post_init__(self) -> None:
        self._estimate = self.level
        self._followed_total = self.total

    @property
    def total(self) -> float:
        """The Wh so far, as far as the meter has counted."""
        return self.counter.total - self.withheld if self.counted else self.level

    @property
    def watts(self) -> float:
        """The latest power reading in this register's direction."""
        return self._last_watts or 0.0

    @property
    def held_wh(self) -> float:
        """What the power readings have shown in the open interval, and the level could not follow."""
        return self._standstill.held_wh

    def update(self, count: Count | None, watts: float | None, span: Span) -> float | None:
        """Take a reading. Return the Wh that it added but that are no demand now, or None if it is no use."""
        return self.follow(count, span) if self.take(count, watts, span) else None

    def take(
        self,
        count: Count | None,
        watts: float | None,
        span: Span,
        opposed_wh: float = 0.0,
        net: NetCount = NOT_NET,
    ) -> bool:
        """Give a count to the counter, as the first half of `update`. Say whether the reading is of use.

        The count may pass what the power readings show by `opposed_wh`.
        """
        self.drawn_wh = 0.0
        if watts is not None and self._last_watts is not None and not span.gap:
            self.drawn_wh = trapezoid_wh(self._last_watts, watts, span.seconds)
        had_count = self.count_believed
        # Netted phases count more than the power readings show, so the last move is a guide to the next.
        gross_wh = max(opposed_wh, self.counted_wh if self.withheld else 0.0)
        self.counted_wh = 0.0
        self.caught_up_wh = 0.0
        self.misled = False
        self.just_moved = False
        shown_before = self._shown
        self._shown = count.value if count else None
        if had_count or self._watts_before is None:
            self._watts_before = self._last_watts
        self._last_watts = watts
        self.count_believed = False
        if count is None:
            return not self.counted and watts is not None
        if not self.counted:
            self.counted = True
            self.counter.offset = self.level + self.withheld

        self._first_count = self.counter.state is CounterState.UNREAD
        total_before = self.counter.total
        restarts_before = self.counter.restarts
        bounds = self._bounds(count, self.drawn_wh + gross_wh, self.uncounted(span), net)
        if had_count and span.gap:  # This counter is over the gap already, and waits for another.
            bounds = bounds._replace(likely=bounds.onward)
        if not self.counter.update(count, bounds):
            return False
        if self._first_count and self.has_begun and not total_before:
            self.counter.offset = -count.value
        if self.seen.is_rare and self.counter.restarts != restarts_before:
            # The old series will never show what was used since its last refresh, but the power did.
            self.counter.offset += max(0.0, self.level - self.total)
        self.count_believed = True
        if not self._first_count:
            self.counted_wh = self.counter.total - total_before
        self.just_moved = shown_before is not None and 0 < count.value - shown_before <= bounds.onward
        return True

    def follow(self, count: Count | None, span: Span) -> float:
        """Move the level, as the second half of `update`. Return the Wh added that are no demand now."""
        if count is None:
            self.level += self.drawn_wh
            return 0.0
        missed = self._missed
        self._missed = None
        moved_wh = self.total - self._followed_total
        self._followed_total = self.total
        watts = self._last_watts

        if self._first_count or missed or span.gap or watts is None:
            late_wh = owed_wh = 0.0
            if missed:
                late_wh = max(0.0, self.total - self.level - self.drawn_wh)
            elif watts is not None and not self._first_count:
                late_wh, owed_wh = self._judge_gap(watts, span, count.resolution)
            # No power readings lead up to this count, so the counter alone sets the level.
            self.level = max(self.level, self.total)
            self._estimate = self.level
            self._standstill = Standstill(from_step=self.seen.is_rare and self.just_moved, owed_wh=owed_wh)
            return late_wh
        if moved_wh < ROUNDING_WH:
            self._follow_power(watts, span.seconds, count.resolution)
            return 0.0
        return self._align_with_counter(moved_wh, watts, span.seconds, count.resolution)

    def uncounted(self, span: Span) -> Span:
        """Return the span together with any time before it that was placed without a count."""
        return span.after(self._missed) if self._missed else span

    def rise_to(self, count: Count | None) -> float:
        """Return how far a count is above the last that was believed."""
        raw = self.counter.raw
        return max(0.0, count.value - raw) if count and raw is not None else 0.0

    def note_opposed(self, wh: float) -> None:
        """Allow for energy that went out on one phase while it came in on another."""
        self._standstill.opposed_wh += wh

    def note_opposite_moved(self) -> None:
        """Note that the meter is up to date, so if this counter and its power rest, nothing is held back."""
        if self.count_believed and not self.counted_wh and not self.watts:
            self._standstill.stale_seconds = 0.0
            self._standstill.idle_seconds = self._standstill.seconds

    def forget_standstill(self, count: Count | None) -> None:
        """Note that the time since the counter last moved is to be placed again, as a gap."""
        self._standstill = Standstill(owed_wh=self._standstill.owed_wh)
        # What looked like a freeze may have been one large step that the profile does not declare.
        if is_round_step(self.rise_to(count)):
            self.seen.step_wh = self.rise_to(count)

    def pull_back(self, placed_wh: float, count_age_seconds: float) -> None:
        """Bring the level back to the counter and what was drawn since, but not below what stays placed."""
        if self.count_believed:
            self.level = max(self.total + wh_from_watts(self.watts, count_age_seconds), placed_wh)
            self._estimate = self.level

    def most_from_zero(self, span: Span) -> float:
        """Return the most that a counter could have counted in the span, by the loads that are known."""
        watts = self.witness.high_watts
        if span.seconds > SHORT_GAP_SECONDS or self._last_watts is None:
            watts = max(watts, self.peak_watts) or span.ceiling_w
        return wh_from_watts(RESET_FACTOR * watts, span.seconds)

    def coast(self, span: Span, by_power: bool) -> None:
        """Note that the span is being placed, though this register's count may be missing or suspect."""
        if self.count_believed or not self.counted:
            return
        self._missed = self.uncounted(span)
        if by_power:
            self._estimate += self.drawn_wh
            self.level = max(self.level, self._estimate)

    def claim(self, plausible: float, from_zero: float | None = None) -> None:
        """Add the energy of the counter's last restart, if that is no more than `plausible` Wh."""
        wh = self.counter.claim(plausible, from_zero=from_zero)
        self._followed_total += wh
        self.level += wh
        self._estimate += wh

    def interval_closed(self, open_seconds: float = 0.0, span_seconds: float = 1.0) -> None:
        """Note that the energy which the counter has held back so far belongs to a closed interval.

        Of the span that closed it, `open_seconds` are in the new interval.
        """
        self._standstill.interval_closed(open_seconds)
        self.witness.interval_closed(open_seconds / span_seconds)

    def saved(self) -> dict[str, Any]:
        counter = self.counter
        return {
            "raw": counter.raw,
            "offset": counter.offset,
            "former": counter.former,
            "unclaimed": counter.unclaimed,
            "suspects": counter.suspects,
            "missed": self._missed and self._missed[:-1],
            "skipped_seconds": self._missed.skipped_seconds if self._missed else 0.0,
            "counted": self.counted,
            "level": self.level,
            "withheld": self.withheld,
            "witness": self.witness.saved(),
            "watts": self._last_watts,
            "behind": [self._standstill.held_wh, self._standstill.overdue_wh],
            "owed_wh": self._standstill.owed_wh,
            "from_step": self._standstill.from_step,
            "seen": [self.seen.step_wh, self.seen.is_rare, self.seen.varies],
        }

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "EnergyRegister":
        unclaimed = Unclaimed(*saved["unclaimed"]) if saved["unclaimed"] else None
        counter = Counter(saved["raw"], saved["offset"], saved["former"], unclaimed, saved["suspects"])
        register = cls(counter, saved["counted"], saved["level"])
        if saved["missed"]:
            register._missed = Span._make([*saved["missed"], saved.get("skipped_seconds", 0.0)])
        if "witness" in saved:  # Older ledgers have none of these.
            register.withheld = saved["withheld"]
            register.witness = PowerWitness.restored(saved["witness"])
            register._last_watts = saved["watts"]
            register._standstill.held_wh, register._standstill.overdue_wh = saved["behind"]
            register._standstill.from_step = saved.get("from_step", False)
            register._standstill.owed_wh = saved.get("owed_wh", 0.0)
            register.seen = SeenSteps(*saved["seen"])
            register._followed_total = register.total
        return register

    def _bounds(self, count: Count, drawn_wh: float, span: Span, net: NetCount) -> Bounds:
        """Work out how far the counter may have moved in the span."""
        # The counter may also catch up on two steps, and on 1.5 times what the power readings show.
        slack_wh = 2 * max(count.resolution, self.seen.step_wh)
        slack_wh += 1.5 * (self._standstill.drawn_wh + drawn_wh)
        if self.seen.is_rare and span.gap:  # Those do not cover the age of a count after a gap.
            slack_wh += wh_from_watts(self.witness.high_watts, LONGEST_REFRESH_SECONDS)
        plausible = span.most_wh(span.seconds) + slack_wh
        longest_seconds = span.seconds + self._standstill.seconds + span.unknown_seconds + DAY
        return Bounds(
            # After a gap almost any count is plausible, so even a likely one waits for a second.
            likely=0.0 if span.gap else plausible,
            plausible=plausible,
            possible=plausible + wh_from_watts(span.ceiling_w, longest_seconds),
            since_reset=plausible + wh_from_watts(span.ceiling_w, min(span.unknown_seconds, DAY)),
            onward=span.most_wh(span.poll_seconds) + slack_wh if span.poll_seconds else 0.0,
            from_zero=self.most_from_zero(span) + slack_wh,
            net=net,
        )

    def _judge_gap(self, watts: float, span: Span, resolution: float) -> tuple[float, float]:
        """Return the Wh of a gap that are earlier or contradicted, and those that it seems to lack."""
        wh = self.total - self.level
        seconds = span.seconds - span.skipped_seconds
        standstill = self._standstill
        known_watts = max(self.witness.high_watts, self.peak_watts)
        if seconds <= SHORT_GAP_SECONDS:
            likely_watts = max(watts, self._watts_before or 0.0)
            most_watts = known_watts
        else:
            likely_watts = known_watts
            most_watts = LONG_GAP_FACTOR * max(known_watts, span.ceiling_w)
        behind_wh = standstill.held_wh + standstill.overdue_wh + standstill.owed_wh
        move = Move(
            wh=wh,
            seconds=seconds,
            by_power_wh=behind_wh + wh_from_watts(likely_watts, seconds),
            most_wh=behind_wh + wh_from_watts(most_watts, seconds) + max(0.0, standstill.opposed_wh),
            step_wh=2 * max(resolution, self.seen.step_wh),
        )
        owed_wh = max(0.0, move.by_power_wh - wh) if seconds <= SHORT_GAP_SECONDS else 0.0
        if wh <= self.seen.step_wh:  # Part of a single large step may have been used before the gap.
            return max(0.0, wh - move.by_power_wh), owed_wh
        late_wh = self.witness.judge_gap(move) + standstill.overdue_wh
        if self.seen.is_rare and not standstill.from_step:  # The count before the gap was of unknown age.
            late_wh = max(late_wh, min(self.seen.step_wh, wh - move.by_power_wh))
        return max(0.0, min(wh, late_wh)), owed_wh

    def _follow_power(self, watts: float, seconds: float, resolution: float) -> None:
        """Follow the power readings while the counter stands still, up to where its next count must be."""
        standstill = self._standstill
        standstill.drawn_wh += self.drawn_wh
        standstill.seconds += seconds
        standstill.stale_seconds = standstill.stale_seconds + seconds if watts == self._watts_before else 0.0
        by_power = self._estimate + self.drawn_wh
        step_wh = max(resolution, self.seen.step_wh)
        if self.seen.is_rare:
            step_wh = max(step_wh, wh_from_watts(watts, LONGEST_REFRESH_SECONDS))
            if standstill.seconds <= LONGEST_REFRESH_SECONDS:
                step_wh = max(step_wh, by_power - self.total)
        lead_wh = step_wh if step_wh > FINE_STEP_WH else 0
        self._estimate = min(by_power, self.total + lead_wh)
        self.level = max(self.level, self._estimate)
        # A load that stopped just after the last poll has left nothing for the counter to catch up on.
        standstill.held_wh += min(self.drawn_wh if watts else 0.0, by_power - self._estimate)

    def _align_with_counter(self, moved_wh: float, watts: float, seconds: float, resolution: float) -> float:
        """Correct the level by a counter that has just moved. Return the Wh added that are no demand now."""
        standstill = self._standstill
        drawn_wh = self.drawn_wh
        contradicted_wh = self._judge_move(moved_wh, watts, seconds, resolution)
        self.seen.learn(moved_wh, standstill, drawn_wh, resolution)
        total = self.total
        step_wh = max(resolution, self.seen.step_wh)
        coarse = step_wh > FINE_STEP_WH
        by_power = self._estimate + drawn_wh
        shortfall_wh = max(0.0, total - max(self.level, by_power))
        earlier_wh = standstill.overdue_wh + contradicted_wh
        if coarse and not standstill.from_step:
            # Until it first moves, nobody knows how much of a count had been used already.
            earlier_wh = max(earlier_wh, step_wh)
        slack_wh = 2 * resolution + NEGLIGIBLE_WH
        if self.seen.is_rare:  # The moment of each refresh is known only to a poll.
            slack_wh += wh_from_watts(self.witness.high_watts, seconds)
        was_stale = 0 < standstill.seconds <= min(standstill.stale_seconds, LONGEST_REFRESH_SECONDS)
        if was_stale and watts != self._watts_before and not contradicted_wh:
            self.misled = abs(total - by_power) > slack_wh
        if standstill.seconds and shortfall_wh > slack_wh and self.witness.trusted:
            # The counter has caught up. Each part of the time gets no more than the new power would use.
            rise_watts = max(0.0, watts - (self._watts_before or 0.0))
            span_wh = max(0.0, wh_from_watts(watts, seconds) - drawn_wh)
            if standstill.closed_seconds:
                open_seconds = standstill.seconds - standstill.closed_seconds
                open_wh = standstill.held_wh + wh_from_watts(rise_watts, open_seconds) + span_wh
                earlier_wh = max(earlier_wh, shortfall_wh - open_wh)
            self.caught_up_wh = max(0.0, shortfall_wh - earlier_wh - span_wh)

        # The counter moved within this poll, so the truth is no more than one poll's energy beyond it.
        lead_wh = min(drawn_wh, step_wh) if coarse else 0
        excess_wh = max(0.0, by_power - total - lead_wh)
        # But one rare count may be older than it seems, so only what two in a row show is taken off.
        wrong_wh = min(excess_wh, standstill.excess_wh) if self.seen.is_rare else excess_wh
        self._estimate = max(by_power - wrong_wh, total)
        self.level = max(self.level, self._estimate)
        self._standstill = Standstill(from_step=not contradicted_wh, excess_wh=excess_wh - wrong_wh)
        return min(shortfall_wh, earlier_wh)

    def _judge_move(self, moved_wh: float, watts: float, seconds: float, resolution: float) -> float:
        """Return the Wh of a move that the power readings since the last one contradict."""
        standstill = self._standstill
        high_watts = max(self.witness.high_watts, watts)
        watts_before = self._watts_before or 0.0
        earlier_wh = standstill.drawn_wh + standstill.owed_wh + max(0.0, standstill.opposed_wh)
        by_power_wh = earlier_wh + self.drawn_wh
        most_wh = earlier_wh + wh_from_watts(high_watts, seconds)
        if watts or watts_before:  # The power reading may be refreshed as rarely as the counter.
            stale_seconds = min(standstill.stale_seconds, LONGEST_REFRESH_SECONDS)
            most_wh += wh_from_watts(max(0.0, high_watts - watts_before), stale_seconds)
        if standstill.drawn_wh > resolution or self.seen.is_rare:
            # Its last count may have been up to a poll old.
            most_wh += wh_from_watts(high_watts, seconds)
            one_refresh_wh = wh_from_watts(high_watts, LONGEST_REFRESH_SECONDS)
            if not standstill.from_step and (moved_wh <= one_refresh_wh or is_round_step(moved_wh)):
                # Its first count was older still. That energy was used earlier, and is no fault.
                return max(0.0, moved_wh - by_power_wh)
        # A netted total carries the steps of two counters.
        step_wh = 2 * resolution if self.withheld or standstill.opposed_wh > 0 else resolution
        seconds += standstill.seconds - standstill.idle_seconds
        return self.witness.judge(Move(moved_wh, seconds, by_power_wh, most_wh, step_wh))
