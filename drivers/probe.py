"""Names the meter on a link, from its identification registers and from which profile reads sensibly."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from drivers.meter import Meter
from drivers.modbus.client import ModbusClient
from drivers.modbus.url import NetworkUrl, SerialUrl, Url, parse_url
from drivers.model.errors import BadReplyError, LinkError, MeterError, NoReplyError
from drivers.model.reading import Reading
from drivers.registers.decoding import swap_bytes
from drivers.registers.profile_loader import builtin_ids, load_profile
from drivers.registers.profile_schema import Fingerprint, Profile
from drivers.registers.sunspec import MARKER_ADDRESSES, SunSpecMeter, grid_meter
from drivers.settings import MeterSettings

SERIAL_SETTINGS = [
    (baud, framing)
    for framing in ("8N1", "8E1", "8N2", "8O1")
    for baud in (9600, 19200, 38400, 2400, 4800, 57600, 115200)
]
"""Those that meters leave the factory with come first."""

_USUAL_SERIAL_UNITS = (1, 2, 3, 126, 247)
_USUAL_NETWORK_UNITS = (1, 2, 3, 200, 240, 126, 247, 255)
"""Siemens uses 126, and a Fronius inverter passes its meter on as 200 or 240."""
_COMMONEST_SETTINGS = [
    (9600, "8N1"),
    (19200, "8N1"),
    (9600, "8E1"),
    (19200, "8E1"),
    (2400, "8N1"),
    (38400, "8N1"),
    (19200, "8N2"),
]
_SOLAREDGE = Fingerprint(address=40004, registers=16, text="SolarEdge")
"""The maker's name in the inverter's common model. Its meters show export as positive power."""
_NO_METER_MODEL = "it is a SunSpec device, such as an inverter, with no meter under this unit id"
_FIRST_TRIAL_READS = [(3, 0), (4, 0)]
"""Each is a function and an address. Any reply to one, even a refusal, shows that a unit is there."""
_MAINS_HERTZ = (45, 65)
_MAINS_VOLTS = (50, 40_000)

Certainty = Literal["identified", "plausible", "guess", "unknown"]


class ProbeResult(NamedTuple):
    """A unit that answered. `profile` is None where probe cannot tell what it is."""

    url: str
    unit: int
    profile: str | None
    certainty: Certainty
    reason: str
    alternatives: list[str]
    """Other profiles that fit as well."""
    reading: Reading | None
    sunspec_meter: int | str | None = None
    """Set where the unit has several meters, each of which is a finding."""
    invert_power: bool = False

    @property
    def table(self) -> dict[str, object]:
        """The keys that its config needs."""
        extras = {"sunspec_meter": self.sunspec_meter, "invert_power": self.invert_power}
        keys: dict[str, object] = {"profile": self.profile, "url": self.url, "unit": self.unit}
        return keys | {key: value for key, value in extras.items() if value}

    def config(self, name: str = "main") -> str:
        """The table to paste into the config file."""
        lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in self.table.items()]
        return "\n".join([f"[meters.{name}]", *lines])


class _Fit(NamedTuple):
    profile: str
    identified: bool
    score: int
    reading: Reading
    error: str | None
    power_address: int
    sunspec_meters: list[SunSpecMeter] | None

    @property
    def power(self) -> float:
        return self.reading.values.get("kva") or abs(self.reading.values.get("kw", 0))

    @property
    def imported(self) -> float:
        count = self.reading.counters.get("import_wh")
        return count.value if count else 0


class _Snapshot:
    """One unit's registers, each as first read, so that all profiles are judged on the same values."""

    def __init__(self, link: ModbusClient) -> None:
        self._link = link
        self._words: dict[tuple[int, int], bytes] = {}

    def read(self, unit: int, function: int, address: int, size: int, timeout: float) -> bytes:
        keys = [(function, at) for at in range(address, address + size)]
        if size == 1 or not all(key in self._words for key in keys):
            data = self._link.read(unit, function, address, size, timeout)
            if size == 1:
                return data  # Carlo Gavazzi's model code shows only when read alone.
            for index, key in enumerate(keys):
                self._words.setdefault(key, data[2 * index : 2 * index + 2])
        return b"".join(self._words[key] for key in keys)


def probe(
    url: str,
    units: Sequence[int] = (1,),
    try_serial_settings: bool = False,
    timeout_seconds: float = 0.6,
    progress: Callable[[str], None] = lambda _: None,
    bad_replies: list[str] | None = None,
) -> list[ProbeResult]:
    """A finding for each meter that answers under `units`. Raises MeterError if the link cannot be opened.

    What came back and could not be used is described in `bad_replies`.
    """
    bad_replies = [] if bad_replies is None else bad_replies
    given = parse_url(url)
    places = [given]
    if try_serial_settings:
        if not isinstance(given, SerialUrl):
            raise ValueError("only an rtu:// URL has serial settings to try; a gateway keeps its own")
        others = (given._replace(baud=baud, format=framing) for baud, framing in SERIAL_SETTINGS)
        places += [other for other in others if other != given]
    profiles = _profiles()
    # Nearly every meter answers any address, if only to refuse it. For the rest, a lone unit is also
    # asked for an address of each profile, which a scan has no time for.
    trial_reads = _FIRST_TRIAL_READS if len(units) * len(places) > 1 else _all_trial_reads(profiles.values())
    for place in places:
        try:
            findings = _probe_line(
                place, units, trial_reads, profiles, timeout_seconds, progress, bad_replies
            )
        except LinkError as error:
            if place is given:
                raise
            progress(str(error))  # Not every adapter takes every setting.
            continue
        if findings:
            return findings
    return []


def find_meter(
    url: str,
    try_serial_settings: bool = False,
    timeout_seconds: float = 0.6,
    bad_replies: list[str] | None = None,
    on_silence: Callable[[], None] = lambda: None,
) -> list[ProbeResult]:
    """The findings of the first of the usual unit ids that answers, or of a meter behind it.

    `on_silence` is called before the long search of other serial settings.
    """
    bad_replies = [] if bad_replies is None else bad_replies
    given = parse_url(url)
    profiles = _profiles()
    attempts = [
        (place, unit, _FIRST_TRIAL_READS) for place, unit in _likeliest_first(given, try_serial_settings)
    ]
    # A meter that ignores the addresses it lacks is rare and slow to find, unless it is a SunSpec one.
    attempts[0] = (given, 1, [*_FIRST_TRIAL_READS, (3, MARKER_ADDRESSES[0])])
    attempts.append((given, 1, _all_trial_reads(profiles.values())))
    first_other = next(((place, unit) for place, unit, _ in attempts if place != given), None)
    inverter: list[ProbeResult] = []
    for place, unit, trial_reads in attempts:
        if inverter and str(place) != inverter[0].url:
            continue
        if (place, unit) == first_other:
            on_silence()
        try:
            findings = _probe_line(
                place, [unit], trial_reads, profiles, timeout_seconds, lambda _: None, bad_replies
            )
        except LinkError:
            if (place, unit) == (given, 1):
                raise
            continue  # An adapter may refuse a setting, and a gateway may hang up on a unit that it lacks.
        if findings and findings[0].reason != _NO_METER_MODEL:
            return findings
        inverter = inverter or findings
    return inverter


def _likeliest_first(given: Url, try_serial_settings: bool) -> list[tuple[Url, int]]:
    """Each usual unit id on the link as given, and then at other serial settings."""
    units = (
        _USUAL_NETWORK_UNITS
        if isinstance(given, NetworkUrl) and given.scheme == "tcp"
        else _USUAL_SERIAL_UNITS
    )
    pairs: list[tuple[Url, int]] = [(given, unit) for unit in units]
    if not (try_serial_settings and isinstance(given, SerialUrl)):
        return pairs
    settings = dict.fromkeys([(given.baud, given.format), *_COMMONEST_SETTINGS, *SERIAL_SETTINGS])
    # A pair is as rare as the product of its two ranks. Leaving out those rarer than unit 1 at the last
    # setting keeps the search of a dead line short.
    ranked = sorted(
        (setting_rank * unit_rank, given._replace(baud=baud, format=framing), unit)
        for setting_rank, (baud, framing) in enumerate(settings, 1)
        for unit_rank, unit in enumerate(units, 1)
    )
    return pairs + [(place, unit) for rank, place, unit in ranked if place != given and rank <= len(settings)]


def _profiles() -> dict[str, Profile]:
    return {name: profile for name in builtin_ids() if not (profile := load_profile(name)).pulses}


def _all_trial_reads(profiles: Iterable[Profile]) -> list[tuple[int, int]]:
    own = [(profile.function, min(profile.registers())[0]) for profile in profiles if profile.points]
    return list(dict.fromkeys([*_FIRST_TRIAL_READS, *((3, address) for address in MARKER_ADDRESSES), *own]))


def _probe_line(
    place: Url,
    units: Sequence[int],
    trial_reads: list[tuple[int, int]],
    profiles: dict[str, Profile],
    timeout: float,
    progress: Callable[[str], None],
    bad_replies: list[str],
) -> list[ProbeResult]:
    findings = []
    with ModbusClient(place) as link:
        for unit in units:
            progress(f"{place}: trying unit {unit}")
            if not any(_answers(link, unit, *trial, timeout, bad_replies) for trial in trial_reads):
                continue
            fits, snapshot = [], _Snapshot(link)
            for number, name in enumerate(profiles, 1):
                progress(f"{place}: unit {unit} answers; trying {name} ({number} of {len(profiles)})")
                settings = MeterSettings(profile=name, url=str(place), unit=unit, timeout_seconds=timeout)
                fits.append(_fit(Meter(settings, Path()), snapshot))
            finding = _conclude(str(place), unit, fits)
            meters = next((fit.sunspec_meters for fit in fits if fit.profile == finding.profile), None)
            findings += _each_sunspec_meter(finding, meters, snapshot, timeout) if meters else [finding]
    return findings


def _each_sunspec_meter(
    finding: ProbeResult, meters: list[SunSpecMeter], link: _Snapshot, timeout: float
) -> list[ProbeResult]:
    def meter_of(found: ProbeResult) -> Meter:
        return Meter(MeterSettings.model_validate(found.table | {"timeout_seconds": timeout}), Path())

    finding = finding._replace(invert_power=_has_fingerprint(_SOLAREDGE, meter_of(finding), link))
    findings = []
    for meter in meters:
        found = finding
        if len(meters) > 1:
            reason = f"of its {len(meters)} meters, this is {meter}"
            if meter == grid_meter(meters):
                reason += ", by its name the grid's"
            found = finding._replace(sunspec_meter=meter.choice_among(meters), reason=reason)
        fit = _fit(meter_of(found), link)
        if fit.error:
            found = found._replace(reason=f"{found.reason}, but {fit.error}")
        findings.append(found._replace(reading=None if fit.error else fit.reading))
    return findings


def _answers(
    link: ModbusClient, unit: int, function: int, address: int, timeout: float, bad_replies: list[str]
) -> bool:
    try:
        link.read(unit, function, address, 2, timeout)
    except LinkError:
        raise
    except BadReplyError as error:
        bad_replies.append(str(error))
        return False
    except MeterError as error:
        return not isinstance(error, NoReplyError)
    return True


def _fit(meter: Meter, link: _Snapshot) -> _Fit:
    profile = meter.profile
    marks = [mark for mark in profile.identify if _has_fingerprint(mark, meter, link)]
    try:
        reading, error = meter.read_any(link, partial=True), None
    except MeterError as failure:
        reading, error = Reading({}, {}), str(failure)
    score = _score(reading)
    # A bare model code can match by chance, so nonsense readings outweigh it.
    identified = any(mark.text or score >= 0 for mark in marks) or bool(profile.sunspec and not error)
    power_address = profile.points["kw"].address[0] if "kw" in profile.points else 0
    return _Fit(
        meter.settings.profile, identified, score, reading, error, power_address, meter.sunspec_meters
    )


def _has_fingerprint(mark: Fingerprint, meter: Meter, link: _Snapshot) -> bool:
    settings, function = meter.settings, mark.function or meter.profile.function
    try:
        data = link.read(settings.unit, function, mark.address, mark.registers, settings.timeout_seconds)
    except MeterError:
        return False
    if mark.text:
        return any(mark.text.lower().encode() in text.lower() for text in (data, swap_bytes(data)))
    return int.from_bytes(data[:2]) in mark.codes


def _score(reading: Reading) -> int:
    """How much looks like live mains; negative if anything could not be. Zeros prove nothing."""
    values = {name: value for name, value in reading.values.items() if value}
    kw, kva = abs(values.get("kw", 0)), values.get("kva", 0)
    sizes = [abs(value) for value in values.values()]
    sizes += [count.value / 1000 for count in reading.counters.values() if count.value]
    mains = [
        low <= values[name] <= high
        for name, (low, high) in (("hertz", _MAINS_HERTZ), ("volts", _MAINS_VOLTS))
        if name in values
    ]
    if not all(mains) or not all(1e-7 < size < 1e10 for size in sizes) or kva < 0 or 0 < kva < 0.9 * kw - 0.1:
        return -1
    if not mains:
        return 0
    triangle = kw and kva and math.isclose(math.hypot(kw, values.get("kvar", 0)), kva, rel_tol=0.2)
    return len(sizes) + ("hertz" in values) + 2 * bool(triangle)


def _conclude(url: str, unit: int, fits: list[_Fit]) -> ProbeResult:
    best = max(fits, key=lambda fit: (fit.identified, fit.score))
    if best.identified:
        reason = "its identification registers say so"
        if best.error or best.score < 0:
            reason += f", but {best.error or 'its values make no sense: check its word order'}"
        return ProbeResult(
            url, unit, best.profile, "identified", reason, [], None if best.error else best.reading
        )
    if best.score <= 0:
        reason = "it answers, but no built-in profile reads sensible values"
        if any(fit.sunspec_meters == [] for fit in fits):
            reason = _NO_METER_MODEL
        return ProbeResult(url, unit, None, "unknown", reason, [], None)
    # A single-phase profile can read a three-phase meter's counter rightly, and its first phase as if
    # it were the whole. The total is the larger, and its registers come after those of the phases.
    kin = [fit for fit in fits if fit.score > 0 and fit.imported == best.imported and fit.power]
    if best.imported and kin:
        whole = max(kin, key=lambda fit: (fit.power, fit.power_address, fit.score))
        fits = [fit for fit in fits if fit not in kin or fit.power_address == whole.power_address]
        best = whole
    equals = [fit for fit in fits if fit.score >= best.score and fit is not best]
    certainty: Certainty = "guess"
    if best.score < 3:
        reason = "too few of its values are live to be sure; try again under load"
    elif any((fit.imported, fit.power_address) != (best.imported, best.power_address) for fit in equals):
        reason = "several profiles make sense of it; try again under load, and compare with the display"
    else:
        certainty, reason = "plausible", "it does not name itself, but its values make sense"
    return ProbeResult(
        url, unit, best.profile, certainty, reason, [fit.profile for fit in equals], best.reading
    )
