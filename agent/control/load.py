"""One switched load: what we have done to it, what it says of itself, and what its limits allow next."""

import json
import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from agent.control.relay_link import RelayLink
from agent.control.settings import Cause, LoadSettings

# After its longest shed a load with no minimum run time of its own runs this long, not for one poll.
DEFAULT_REST_SECONDS = 15 * 60
# A load that never fits under the target would stay off for good, and the target would never learn of it.
LONGEST_PEAK_SHED_SECONDS = 24 * 3600
OFF_WORDS = ("off", "false", "0")

Mode = Literal["running", "shed", "preparing"]
State = Literal["on", "off", "as shed"]
"""The last is the shed payload coming back, which shows that the topic follows our commands."""


class PlanOrder(NamedTuple):
    """What a load's plan wants of it. The plan has allowed for events, prices and the peak."""

    hold: bool
    reason: str
    until: float = math.inf
    """When the hold should end, on the wall clock."""
    is_urgent: bool = False
    over_kw: float = math.inf
    """How far above the target, or below it, a level may take the site."""


@dataclass
class DailySheds:
    """A load's sheds in the present day, on the monotonic clock. Each counts for the day it began on."""

    midnight: float = -math.inf
    spans: list[tuple[float, float]] = field(default_factory=list)
    """The start and end of each shed that is over."""

    def begin_at(self, midnight: float) -> None:
        self.midnight = midnight
        self.spans = [span for span in self.spans if span[1] > midnight]

    @property
    def count(self) -> int:
        return sum(start >= self.midnight for start, _ in self.spans)

    @property
    def seconds(self) -> float:
        return sum(end - max(start, self.midnight) for start, end in self.spans)


@dataclass
class Load:
    """Times are on the monotonic clock, so that a step of the wall clock cannot short-cycle a compressor."""

    name: str
    settings: LoadSettings
    dry_run: bool
    mode: Mode = "running"
    cause: Cause | None = None
    reason: str | None = None
    shed_at: float = -math.inf
    restored_at: float = -math.inf
    repeated_at: float = -math.inf
    site_kw_before: float | None = None
    """What the account drew when this load was last switched."""
    must_run_until: float = -math.inf
    """The end of its rest after a longest shed."""
    override_until: float = -math.inf
    state: State | None = None
    """What its state topic or entity last said."""
    obeyed: State | None = None
    """How its state topic first confirmed the present shed."""
    left_prepared: bool = False
    """It was switched off while preparing, so its restore waits until it is on again."""
    told: object = None
    """What its last state message was made from."""
    link: RelayLink = field(default_factory=RelayLink)
    unreadable: str | None = None
    """Why its state topic is not understood, or what is wrong with its entity."""
    unknown_since: float = math.inf
    """Since when a report of its state has been awaited."""
    unconfirmed_since: float = math.inf
    """When it was shed, if it has said nothing but "on" from then."""
    by_hand_at: float = -math.inf
    """When it was last taken to have been switched on by hand."""
    unanswered_restore_at: float | None = None
    """When its last restore was sent, while nothing shows that the relay heard it."""
    level: int | None = None
    """Where it has one, in steps such as amps."""
    level_set_at: float = -math.inf
    kw_range: tuple[float, float] = (math.inf, math.inf)
    """The least and the most that its level can give it now."""
    testing: bool = False
    """`test-load` has it, and the policy leaves it alone."""
    plan: PlanOrder | None = None
    running_since: float = -math.inf
    """When its minimum run began, which may be before the agent started."""
    must_shed_until: float = -math.inf
    counted_from: float = -math.inf
    """When the present shed began to count against the daily limits, which a hold for a plan does not."""
    today: DailySheds = field(default_factory=DailySheds)
    """This is kept only for a load with a daily limit."""

    def note_state(self, payload: bytes) -> bool:
        """Take a message of its state topic, and say whether it was a report of the state."""
        settings, text = self.settings, payload.decode(errors="replace").strip()
        if settings.state_key:
            try:
                text = _field(text, settings.state_key)
            except (ValueError, LookupError, TypeError, RecursionError):
                if self.state is None:  # Devices publish other things on the same topic.
                    self.unreadable = "none of its reports says whether it is on"
                return False
        off_words = OFF_WORDS if settings.state_off_payload is None else (settings.state_off_payload,)
        self.unreadable = None
        if text.lower() in ("", "unknown", "unavailable", "null"):
            self.state = self.obeyed = None
            self.unreadable = f"its report says {text.lower() or 'nothing'}"
        elif _same(text, settings.shed_payload):
            self.state = "as shed"
        elif any(_same(text, word) for word in off_words):
            self.state = "off"
        else:
            self.state = "on"
            self.unanswered_restore_at = None
            # Whole JSON can be a state only where the config gives the other state in that form.
            if text.startswith("{") and not (settings.state_off_payload or "").startswith("{"):
                echoes = text in (settings.restore_payload, settings.prepare_payload)
                self.unreadable = None if echoes else "its report is JSON, not a state"
        if self.state in ("off", "as shed"):
            self.unconfirmed_since = math.inf
        if self.mode == "shed" and not self.dry_run and not self.obeyed and self.state != "on":
            self.obeyed = self.state
        return True

    @property
    def kw(self) -> float:
        """What it draws when running, at its present level."""
        if self.level is None or self.level == self.settings.full_level:
            return self.settings.kw
        return self.level * self.settings.step_kw

    @property
    def is_on(self) -> bool:
        """A load that is off, or may be, is left alone: restoring it would switch it on."""
        return not self.settings.reports_state or self.state == "on"

    @property
    def guards_peak(self) -> bool:
        return "peak" in self.settings.shed_on and not self.plan

    @property
    def switched_at(self) -> float:
        return max(self.shed_at, self.restored_at)

    @property
    def longest_shed_seconds(self) -> float:
        if self.settings.max_shed_minutes is not None:
            return 60 * self.settings.max_shed_minutes
        longest = max(LONGEST_PEAK_SHED_SECONDS, 60 * self.settings.min_shed_minutes)
        return longest if self.cause == "peak" else math.inf

    @property
    def shed_deadline(self) -> float:
        return self.shed_at + self.longest_shed_seconds

    @property
    def daily_deadline(self) -> float:
        """When the present shed will have used up the day's hours."""
        if self.cause == "plan":
            return math.inf
        return max(self.counted_from, self.today.midnight) + self._seconds_left_today

    @property
    def _seconds_left_today(self) -> float:
        return 3600 * (self.settings.max_shed_hours_per_day or math.inf) - self.today.seconds

    def daily_limit(self, cause: Cause) -> str | None:
        """Which limit forbids another shed today. One that would have to end too soon is not begun."""
        if not self.today.spans or cause == "plan":
            return None
        if self.today.count >= (self.settings.max_sheds_per_day or math.inf):
            return "max_sheds_per_day reached"
        if self._seconds_left_today < max(1, self.settings.least_shed_seconds(cause)):
            return "max_shed_hours_per_day reached"
        return None

    @property
    def min_run_seconds(self) -> float:
        """Before a shed for the peak."""
        return self.settings.least_run_seconds("peak")

    @property
    def rest_seconds(self) -> float:
        """How long it runs after its longest shed."""
        return 60 * self.settings.min_run_minutes or DEFAULT_REST_SECONDS

    def may_shed(self, monotonic: float, cause: Cause = "peak") -> bool:
        if self.mode == "shed" or not self.is_on or self.daily_limit(cause):
            return False
        return monotonic >= max(self.run_ends(cause), self.override_until)

    def run_ends(self, cause: Cause) -> float:
        """When it has run long enough to be shed for that cause."""
        return max(self.running_since + self.settings.least_run_seconds(cause), self.must_run_until)

    def may_restore(self, monotonic: float) -> bool:
        return self.mode == "shed" and monotonic >= self.must_shed_until


def _field(text: str, state_key: str) -> str:
    value = json.loads(text)
    for key in [state_key] if state_key in value else state_key.split("."):
        value = value[key]
    return value if isinstance(value, str) else json.dumps(value)


def _same(text: str, payload: str) -> bool:
    """A thermostat that is sent 80 answers 80.0."""
    try:
        return float(text) == float(payload)
    except ValueError:
        return text.lower() == payload.lower()
