"""Green Button (ESPI) XML, read as a stream. A document type is refused, and with it all entities."""

import codecs
import re
from array import array
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timedelta, tzinfo
from math import isfinite
from operator import add, sub
from xml.parsers import expat

from agent.text import encoding_of
from agent.times import LAST_YEAR, parse_time
from agent.usage.formats.detect import Xml
from agent.usage.model.options import FileError, Hints, MissingUnitError, NotUsageError, OtherCommodityError
from agent.usage.model.series import MICRO, Series, is_rising
from agent.usage.model.vocabulary import UNITS, Unit, other_commodity, says, unit_in

MAX_READINGS = 2_000_000
_MAX_ENTRIES = 100_000
_MAX_DEPTH = 50
_MAX_NAMES = 5000
_MAX_TOKEN = 1_000_000
_CHUNK = 1 << 16
_LAST_INSTANT = (LAST_YEAR - 1970) * 365 * 86400

# ESPI's codes.
_UNITS = {"72": UNITS["wh"], "38": UNITS["w"], "73": UNITS["varh"], "63": UNITS["var"]}
_OTHER_UNITS = {"169": "gas", "42": "gas", "119": "gas", "128": "water"}
_OTHER_COMMODITIES = {"7": "gas", "8": "gas", "9": "water", "10": "water", "11": "water"}
_OTHER_SERVICES = {"1": "gas", "2": "water"}
_FLOWS = {"0": "import", "1": "import", "2": "import", "20": "import", "4": "net", "19": "export"}
_ESTIMATES = {"8", "9", "12"}
_REGISTERS = {"1", "2", "3", "9"}
_MAXIMUM = "8"
_LEAST_WATTS = 100
"""Hardly any home averages less."""

_FIELDS = {
    *("uom", "powerOfTenMultiplier", "flowDirection", "commodity", "kind", "accumulationBehaviour"),
    *("dataQualifier", "intervalLength", "defaultQuality", "tzOffset"),
    # Some utilities describe a block within itself and give no ReadingType.
    *("unitOfMeasure", "secondsPerInterval", "serviceType", "servicePointId"),
}
_READING_FIELDS = {"start", "duration", "value", "quality", "readingQuality"}
_RESOURCES = {"UsagePoint", "MeterReading", "ReadingType", "IntervalBlock", "LocalTimeParameters"}


@dataclass(eq=False)
class _Resource:
    kind: str
    links: list[tuple[str, str]]
    fields: dict[str, str] = field(default_factory=dict)
    readings: "array[float]" = field(default_factory=lambda: array("d"))
    """Five numbers to a reading: start, duration, value, estimated and line."""

    def hrefs(self, *relations: str) -> list[str]:
        return [href for relation, href in self.links if relation in relations]


class _FeedParser:
    def __init__(self, name: str, zone: tzinfo) -> None:
        self.name, self.zone = name, zone
        self.resources: list[_Resource] = []
        self._open: _Resource | None = None
        self._links: list[tuple[str, str]] = []
        self._reading: dict[str, str] | None = None
        self._text: list[str] = []
        self._names: dict[str, str] = {}
        self._depth = self._count = self._link_bytes = 0
        self.expat = expat.ParserCreate()
        self.expat.buffer_text = True
        self.expat.StartDoctypeDeclHandler = self._refuse_doctype
        self.expat.StartElementHandler = self._start
        self.expat.EndElementHandler = self._end
        self.expat.CharacterDataHandler = self._text.append

    def read(self, document: Xml, progress: Callable[[float], None]) -> None:
        chunk = document.file.read(_CHUNK)
        # A file that was saved again may declare an encoding that it no longer has.
        decoder = codecs.getincrementaldecoder(encoding_of(chunk))(errors="replace")
        text, done, stalled, reached = decoder.decode(chunk).lstrip("\ufeff \t\r\n"), 0, 0, 0
        try:
            while chunk:
                self.expat.Parse(text, False)
                done += len(chunk)
                stalled = stalled + len(chunk) if self.expat.CurrentByteIndex <= reached else 0
                reached = max(reached, self.expat.CurrentByteIndex)  # It is -1 while expat defers its work.
                longest_token = max(stalled, sum(map(len, self._text)))
                if longest_token > _MAX_TOKEN or len(self.expat.intern or ()) > _MAX_NAMES:
                    raise self._error("this is far larger than any part of a Green Button file")
                progress(done / document.size)
                text = decoder.decode(chunk := document.file.read(_CHUNK))
            self.expat.Parse("", True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise FileError(
                f"{self.name}, line {error.lineno}: the XML is damaged or cut short ({cause})"
            ) from None

    def _error(self, cause: str) -> FileError:
        return FileError(f"{self.name}, line {self.expat.CurrentLineNumber}: {cause}")

    def _refuse_doctype(self, name: str, *_: object) -> None:
        self._refuse_page(name)
        raise self._error("XML with a DOCTYPE is refused as unsafe; Green Button files have none")

    def _refuse_page(self, root: str) -> None:
        if root.lower() in ("html", "table", "workbook"):
            raise NotUsageError(f"{self.name} is a web page or an XML spreadsheet: save it as CSV or xlsx")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name = self._names.get(tag)
        if name is None:
            name = self._names[tag] = tag.rpartition(":")[2]
            if not self._depth:
                self._refuse_page(name)
        self._text.clear()
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise self._error("the XML is nested too deeply")
        if self._reading is not None:
            return
        if name == "IntervalReading":
            self._reading = {}
        elif name == "entry":
            self._links = []
        elif name == "link":
            href = attributes.get("href", "").strip().rstrip("/")
            self._links.append((attributes.get("rel", "")[:10], href))
            self._link_bytes += 100 + len(href)
        elif name in _RESOURCES:
            self._open = _Resource(name, self._links)
            self.resources.append(self._open)
        if len(self.resources) > _MAX_ENTRIES or self._link_bytes > 50 * _MAX_TOKEN:
            raise self._error("the file has too many entries: split it")

    def _end(self, tag: str) -> None:
        name = self._names[tag]
        self._depth -= 1
        if self._reading is not None:
            if name in _READING_FIELDS:
                self._reading[name] = "".join(self._text)
            elif name == "IntervalReading":
                self._keep(self._reading)
                self._reading = None
        elif self._open:
            if name in _FIELDS:
                self._open.fields.setdefault(name, "".join(self._text).strip()[:60])
            elif name == self._open.kind:
                self._open = None

    def _keep(self, reading: dict[str, str]) -> None:
        self._count += 1
        if self._count > MAX_READINGS:
            raise self._error(f"the file is over the limit of {MAX_READINGS:,} readings: split it")
        if not reading.get("value", "").strip():
            return
        if self._open is None or "start" not in reading:
            raise self._error("a reading has no start time, or is outside any IntervalBlock")
        try:
            text = reading["start"].strip()
            seconds = text[:10] if len(text) == 13 else text  # Thirteen digits are milliseconds.
            start = int(seconds) if text.isdecimal() else parse_time(text, self.zone)
            duration, value = int(reading.get("duration") or 0), float(reading["value"])
        except ValueError:
            raise self._error("a reading's start, duration or value is not a number") from None
        if not (isfinite(value) and abs(value) < 1e30 and duration >= 0 and start + duration < _LAST_INSTANT):
            raise self._error("a reading's start, duration or value is out of range")
        quality = reading.get("quality") or reading.get("readingQuality")
        estimated = bool(quality and (quality.strip() in _ESTIMATES or says(quality, "estimated")))
        self._open.readings.extend((start, duration, value, estimated, self.expat.CurrentLineNumber))


def feed_series(
    document: Xml, zone: tzinfo, hints: Hints, warnings: list[str], progress: Callable[[float], None]
) -> list[Series]:
    parser = _FeedParser(document.name, hints.file_timezone or zone)
    parser.read(document, progress)
    found, others = [], []
    for (point, described), readings in _described_readings(document.name, parser.resources).items():
        fields = dict(described)
        commodity = (
            _OTHER_SERVICES.get(fields.get("service", ""))
            or _OTHER_COMMODITIES.get(fields.get("commodity", ""))
            or _OTHER_UNITS.get(fields.get("uom", ""))
            or other_commodity(f"{fields.get('serviceType', '')} {fields.get('unitOfMeasure', '')}")
        )
        if commodity:
            others.append(commodity)
        elif (series := _series(document.name, point, fields, readings, hints, warnings)) and series.values:
            found.append(series)
    if not found:
        if others:
            raise OtherCommodityError(document.name, others[0])
        raise NotUsageError(f"{document.name} holds no Green Button readings of electric energy")
    warnings += (f"The readings for {commodity} were left out." for commodity in others)
    warnings += _zone_warnings(parser.resources, found[0].starts[0], zone)
    return found


def _described_readings(
    name: str, resources: list[_Resource]
) -> dict[tuple[str, tuple[tuple[str, str], ...]], "array[float]"]:
    """Readings by usage point and description. Links say what belongs together, or else the order does."""
    types = [resource for resource in resources if resource.kind == "ReadingType"]
    meters = [resource for resource in resources if resource.kind == "MeterReading"]
    points = [resource for resource in resources if resource.kind == "UsagePoint"]
    type_at = {_tail(href): kind for kind in types for href in kind.hrefs("self")}
    type_at |= {href: kind for kind in types for href in kind.hrefs("self")}
    meter_at = {href: meter for meter in meters for href in meter.hrefs("self", "related")}
    point_at = {_point_in(point) or str(number): point for number, point in enumerate(points, 1)}
    name_of: dict[_Resource | None, str] = {point: key for key, point in point_at.items()}
    in_order = dict(zip(meters, types, strict=True)) if len(meters) == len(types) else {}
    alike = all(kind.fields == types[0].fields for kind in types)
    latest: dict[str, _Resource] = {}
    found: dict[tuple[str, tuple[tuple[str, str], ...]], array[float]] = {}
    for block in resources:
        latest[block.kind] = block
        if not block.readings:
            continue
        parents = [
            parent
            for href in block.hrefs("up", "self")
            for parent in (href, href.partition("/IntervalBlock")[0])
        ]
        meter = next(filter(None, map(meter_at.get, parents)), None) or latest.get("MeterReading") or block
        related = meter.hrefs("related")
        linked = next(filter(None, map(type_at.get, [*related, *map(_tail, related)])), None)
        kind = linked or in_order.get(meter)
        if not kind and not alike:
            raise FileError(
                f"{name}: its links do not say which ReadingType, and so which unit, its readings have"
            )
        fields = (kind.fields if kind else types[0].fields if types else {}) | block.fields
        point = _point_in(block) or _point_in(meter) or name_of.get(latest.get("UsagePoint"), "")
        if point in point_at:
            fields["service"] = point_at[point].fields.get("kind", "")
        key = fields.get("servicePointId", point), tuple(sorted(fields.items()))
        found.setdefault(key, array("d")).extend(block.readings)
    return found


def _tail(href: str) -> str:
    """The part of a link that is the same whether the link is absolute or relative."""
    return "/".join(href.split("/")[-2:])


def _point_in(resource: _Resource) -> str:
    named = re.search(r"UsagePoint/([^/\s]+)", " ".join(resource.hrefs("self", "up")))
    return named[1] if named else ""


def _unit(
    name: str, fields: dict[str, str], readings: "array[float]", hints: Hints, warnings: list[str]
) -> tuple[Unit | None, float]:
    """The unit of the values and their multiplier. No unit means that they are not energy or power."""
    power = fields.get("powerOfTenMultiplier") or "0"
    if not re.fullmatch(r"[-+]?\d\d?", power):
        raise FileError(f"{name}: powerOfTenMultiplier {power!r} is not a power of ten")
    unit = _UNITS.get(fields.get("uom", "")) or unit_in(fields.get("unitOfMeasure", ""))
    if hints.file_unit in UNITS and not (unit and unit.reactive):
        return UNITS[hints.file_unit], 1
    if unit or fields.get("uom"):
        return unit, 10.0 ** int(power)
    if unit := UNITS.get(hints.missing_unit or ""):
        return unit, 10.0 ** int(power) if unit.scale == 1 else 1
    if not int(power) and _only_kwh_fit(readings):
        warnings.append(
            "The file gives no unit. Its readings have fractions and are too small for Wh, so they were read "
            "as kWh; see --file-unit."
        )
        return UNITS["kwh"], 1
    choices = "Wh" if int(power) else "Wh or kWh"
    raise MissingUnitError(
        f"{name}: it does not give the unit of its readings (a ReadingType): give --file-unit {choices}"
    )


def _only_kwh_fit(readings: "array[float]") -> bool:
    """Green Button's Wh are whole numbers, and add up to a believable load."""
    starts, values = sorted(set(readings[0::5])), readings[2::5]
    step = max(readings[1::5]) or min(map(sub, starts[1:], starts), default=0)
    watts_if_wh = sum(map(abs, values)) / len(values) * 3600 / (step or 1)
    return watts_if_wh < _LEAST_WATTS and not all(value.is_integer() for value in values)


def _series(
    name: str, point: str, fields: dict[str, str], readings: "array[float]", hints: Hints, warnings: list[str]
) -> Series | None:
    unit, multiplier = _unit(name, fields, readings, hints, warnings)
    flow = _FLOWS.get(fields.get("flowDirection") or "1")
    if not unit or not flow or (unit.reactive and flow == "export"):
        return None
    if unit.power and fields.get("dataQualifier") == _MAXIMUM:  # Peaks do not give the energy.
        return None
    starts, durations, estimated, lines = (list(map(int, readings[column::5])) for column in (0, 1, 3, 4))
    values = readings[2::5]
    if 0 in durations:
        stated = fields.get("secondsPerInterval") or fields.get("intervalLength") or ""
        step = (hints.step_minutes or 0) * 60 or (int(stated) if re.fullmatch(r"\d{1,8}", stated) else 0)
        ordered = sorted(set(starts))
        step = step or min(map(sub, ordered[1:], ordered), default=0)
        if not step:
            raise FileError(f"{name}: its readings have no duration: give --step-minutes")
        durations = [duration or step for duration in durations]
    scale = unit.scale * MICRO * multiplier
    hours = [duration / 3600 for duration in durations] if unit.power else [1] * len(values)
    series = Series(
        "reactive" if unit.reactive else "export" if flow == "export" else "import",
        point,
        f"Green Button {flow} in {unit.name}",
        starts,
        list(map(add, starts, durations)),
        [round(value * scale * factor) for value, factor in zip(values, hours, strict=True)],
        [1] * len(starts) if fields.get("defaultQuality") in _ESTIMATES else estimated,
        lines,
        lambda line: f"{name}, line {line}",
        from_power=unit.power,
        net=flow == "net",
    )
    # Interval data is often labelled cumulative too, so the values must bear the label out.
    if fields.get("accumulationBehaviour") in _REGISTERS and not unit.power:
        by_time = [value for _, value in sorted(zip(starts, values, strict=True))]
        if is_rising(by_time) and (len(by_time) > 12 or by_time[0] > by_time[-1] / 2):
            return series.between_reads(warnings)
    return series


def _zone_warnings(resources: list[_Resource], instant: int, zone: tzinfo) -> list[str]:
    stated = next((r.fields["tzOffset"] for r in resources if "tzOffset" in r.fields), "")
    moment = datetime.fromtimestamp(instant, zone)
    offset = moment.utcoffset() or timedelta()
    ours = {offset.total_seconds(), (offset - (moment.dst() or timedelta())).total_seconds()}
    if not re.fullmatch(r"-?\d{1,5}", stated) or int(stated) in ours:
        return []
    return [
        f"The file says that its meter is at UTC{int(stated) / 3600:+g}, but the account is in {zone}. "
        "Its times were taken as true instants, so use may fall in other hours of the day than it did there."
    ]
