"""Notices a wrong set-up: the meter's power and the slope of its counters should tell one story."""

from dataclasses import dataclass

from drivers.model.reading import Reading

_RATIO = 1.5
"""The least disagreement that counts. The smallest usual mistakes are factors of 1.73 and 2."""
_ASSUMED_LAG = 120.0
"""Seconds by which a counter may trail, until it has shown how often it moves."""
_LONGEST_REFRESH = 360.0
"""Some meters refresh their counters only every five minutes."""
_LONGEST_GAP = 120.0
_LONGEST_WINDOW = 6 * 3600.0
_STARTING_KW = 0.05
"""Meters show noise as power but, by design, do not count it."""
_LONGER_THAN_DAYLIGHT = 20 * 3600.0
_WATCH_STEP_SECONDS = 0.4
_MOSTLY_EXPORT = 10
"""A site with solar panels seldom exports this many times what it imports."""

_WORD_ORDER = "check the profile, and the meter's word order against word_order"
_SCALE = "check the profile, and that the meter applies its CT and PT ratios to both power and energy"


def cts_look_reversed(kw: float | None, imported: float | None, exported: float | None) -> bool:
    """Whether a meter shows export now and has counted little else, judging by a single reading.

    The two counters are in the same unit, and one that the meter lacks counts as zero.
    """
    return (kw or 0) < 0 and (exported or 0) >= _MOSTLY_EXPORT * (imported or 0)


@dataclass(slots=True)
class _Window:
    """An unbroken run of polls. Energies are in Wh; bounds allow for any path between two polls."""

    seconds: float = 0.0
    polls: int = 0
    least: float = 0.0
    most: float = 0.0
    least_import: float = 0.0
    most_import: float = 0.0
    peak_kw: float = 0.0
    whole_kw: bool = True
    imported: float = 0.0
    exported: float = 0.0
    largest_step: float = 0.0
    moves: int = 0
    still: float = 0.0
    longest_still: float = 0.0
    suspect: bool = False


class SetupCheck:
    """A disagreement must last `patience` seconds, and as many polls: power can trail a change of load."""

    def __init__(self, patience: int = 30) -> None:
        self._least_duration = patience
        self._problems: dict[str, str] = {}
        self._window = _Window()
        self._last: tuple[float, float, float, float | None] | None = None
        self._odd_frequencies = 0
        self._disorder = 0
        self._exporting = 0.0
        self.agreed = False
        """Whether power and the counters have been seen to agree."""

    @property
    def problem(self) -> str | None:
        """What is wrong and what to do. The text stays the same until the fault clears."""
        return next(iter(self._problems.values()), None)

    def add(self, monotonic: float, reading: Reading) -> None:
        values, counters = reading
        self._check_frequency(values.get("hertz"))
        kw, count, export = values.get("kw"), counters.get("import_wh"), counters.get("export_wh")
        if kw is None or count is None or (not count.value and self._last and self._last[2]):
            return  # Some meters show zero while they start up.
        last, self._last = self._last, (monotonic, kw, count.value, export.value if export else None)
        if last is None or not 0 < (seconds := monotonic - last[0]) <= _LONGEST_GAP:
            self._window = _Window()
            return
        if kw < -_STARTING_KW or self._exporting:
            self._check_direction(kw, seconds)
        imported = count.value - last[2]
        exported = export.value - last[3] if export and last[3] is not None else 0.0
        if imported < 0 or self._disorder:
            self._check_order(imported < 0)
        if imported < 0 or exported < 0:
            self._window = _Window()  # A glitch, a wrap or a reset.
            return

        window, wh_per_kw = self._window, seconds / 3.6
        low, high = (kw, last[1]) if kw < last[1] else (last[1], kw)
        window.seconds += seconds
        window.polls += 1
        window.least += low * wh_per_kw
        window.most += high * wh_per_kw
        window.least_import += max(low, 0) * wh_per_kw
        window.most_import += max(high, 0) * wh_per_kw
        window.peak_kw = max(window.peak_kw, high, -low)
        window.whole_kw = window.whole_kw and kw % 1 == 0
        window.still += seconds
        window.longest_still = max(window.longest_still, window.still)
        if imported or exported:
            window.imported += imported
            window.exported += exported
            window.largest_step = max(window.largest_step, imported + exported)
            window.moves += 1
            window.still = 0.0
        if window.moves >= 3 or window.seconds > _LONGEST_REFRESH:
            self._judge(window, count.resolution + (export.resolution if export and window.exported else 0))

    def _judge(self, window: _Window, resolution: float) -> None:
        lag = min(2 * window.longest_still, _ASSUMED_LAG) if window.moves >= 3 else _ASSUMED_LAG
        if window.largest_step > 2 * resolution:  # It waits for a refresh, and not for a whole step.
            lag = max(lag, min(window.longest_still, _LONGEST_REFRESH))
        # A meter that gives whole kilowatts shows a small load as none.
        blur_kw = 1.0 if window.whole_kw else _STARTING_KW
        slack = 2 * resolution + (window.peak_kw * lag + blur_kw * window.seconds) / 3.6
        counted = window.imported - window.exported
        least, most = window.least, window.most
        if not window.exported and window.imported <= window.most_import * _RATIO + slack:
            least, most = window.least_import, window.most_import  # It may have no export counter.
        # One wild step is a glitch, not a scale.
        doubt = slack + window.largest_step
        floor = least / _RATIO if least > 0 else least * _RATIO
        ceiling = most * _RATIO if most > 0 else most / _RATIO
        was_suspect, window.suspect = window.suspect, not floor - doubt <= counted <= ceiling + doubt
        if window.suspect:
            lasting = min(window.seconds, window.polls) >= self._least_duration
            # A wild count is followed by a fall, which ends the window before it is suspected twice.
            if was_suspect and lasting and (window.moves >= 3 or abs(counted) < abs(least + most) / 2):
                self._problems.setdefault("slope", _explain(counted, (least + most) / 2, window.seconds))
                self._window = _Window()
        elif abs(counted) > 4 * doubt and floor <= counted <= ceiling:
            self._problems.pop("slope", None)
            self.agreed = True
            self._window = _Window()
        elif window.seconds > _LONGEST_WINDOW:
            self._window = _Window()

    def _check_frequency(self, hertz: float | None) -> None:
        if hertz and not 40 < hertz < 70:
            self._odd_frequencies += 1
            if self._odd_frequencies == 3:
                self._problems["frequency"] = f"the frequency reads {hertz:.4g} Hz: {_WORD_ORDER}"
        elif self._odd_frequencies:
            self._odd_frequencies = 0
            self._problems.pop("frequency", None)

    def _check_order(self, fell: bool) -> None:
        """A score that only a counter which falls about as often as it rises can run up."""
        self._disorder = min(self._disorder + 3, 30) if fell else self._disorder - 1
        if self._disorder >= 15:
            self._problems.setdefault(
                "order", f"the import counter keeps falling: {_WORD_ORDER}; a net counter belongs in net_wh"
            )
        elif not self._disorder:
            self._problems.pop("order", None)

    def _check_direction(self, kw: float, seconds: float) -> None:
        self._exporting = self._exporting + seconds if kw < -_STARTING_KW else 0.0
        if self._exporting > _LONGER_THAN_DAYLIGHT:
            self._problems["direction"] = (
                "the meter has shown only export, day and night: unless a generator is running, the CTs "
                "face the wrong way; turn them, or change the setting reversed"
            )
        else:
            self._problems.pop("direction", None)


def _explain(counted: float, by_power: float, seconds: float) -> str:
    counted_kw, power_kw = counted * 3.6 / seconds, by_power * 3.6 / seconds
    facts = f"power reads {power_kw:.4g} kW but the energy counters move at {counted_kw:.4g} kW"
    if not counted:
        return f"{facts}: check the profile and word_order; if the CTs are reversed, turn them"
    ratio = counted / by_power if by_power else float("inf")
    if 1 / _RATIO < -ratio < _RATIO:
        return (
            f"{facts}, the other way: change the setting invert_power if the counters are right; if "
            "not, a CT is reversed or the meter counts export as import"
        )
    return f"{facts}: {_SCALE if 1 / 5000 < abs(ratio) < 5000 else _WORD_ORDER}"


def check_for(is_modbus: bool, pace_seconds: float) -> tuple[SetupCheck, float]:
    """The check for a command that watches a meter briefly, and the seconds between its polls.

    Without Modbus, power and the counters are of different moments, so no single poll shows a fault.
    """
    return (SetupCheck(patience=0), _WATCH_STEP_SECONDS) if is_modbus else (SetupCheck(), pace_seconds)
