"""Registers to a Reading. All that does not change between polls is worked out once, in `Decoder`."""

import math
import struct
from array import array
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from drivers.model.reading import Count, Reading
from drivers.registers.profile_schema import (
    COUNTERS,
    STRUCT_CODES,
    WIDTHS,
    Point,
    Profile,
    RegisterLayout,
    Scale,
)

LIMIT = 1e15
"""Nothing a meter measures is this large. A comparison with it also weeds out NaN and infinity."""

# What meters send for "not available", most significant word first.
_NANS = ("7FC00000", "FFC00000", "80008000")
_SENTINELS = {
    "u16": ("FFFF",),
    "i16": ("8000", "7FFF"),
    "u32": ("FFFFFFFF", *_NANS),
    "i32": ("80000000", "7FFFFFFF", *_NANS),
    "f32": ("80008000",),
    "u64": tuple(f"00000000{words}" for words in _NANS),
    "i64": tuple(f"00000000{words}" for words in _NANS),
    "f64": ("8000800080008000",),
}

Register = tuple[int, str]
"""An address and a type."""


class RegisterBlock(NamedTuple):
    """Registers that are read in one request."""

    address: int
    size: int
    registers: list[Register]


def plan_blocks(registers: Collection[Register], max_registers: int, max_gap: int) -> list[RegisterBlock]:
    blocks: list[RegisterBlock] = []
    for register in sorted(registers):
        address, end = register[0], register[0] + WIDTHS[register[1]]
        if blocks:
            start, size, held = blocks[-1]
            if address - (start + size) <= max_gap and end - start <= max_registers:
                blocks[-1] = RegisterBlock(start, end - start, [*held, register])
                continue
        blocks.append(RegisterBlock(address, end - address, [register]))
    return blocks


def swap_bytes(data: bytes) -> bytes:
    """Swap the bytes of each register, which makes low-word-first values plain little-endian."""
    words = array("H", data)
    words.byteswap()
    return words.tobytes()


def product(factors: Sequence[float | str], scales: Mapping[str, float]) -> float:
    return math.prod(scales[factor] if isinstance(factor, str) else factor for factor in factors)


def scale_factor(scale: Scale, code: float, earlier: Mapping[str, float]) -> float:
    """What a scale register's `code` stands for; NaN if it is not a valid one."""
    if scale.table is not None:
        factor = product(scale.table[int(code)], earlier) if code in scale.table else math.nan
    elif scale.power_of_ten:
        factor = 10.0**code if -10 <= code <= 10 else math.nan
    else:
        factor = code if code > 0 and code not in _sentinels(scale.type) else math.nan
    if not 1 / LIMIT <= abs(factor) <= LIMIT:
        return math.nan
    return 1 / factor if scale.divide else factor


def rollover_counts(point: Point, scales: Mapping[str, float]) -> float | None:
    if point.rollover:
        counts = product(point.rollover, scales)
        return counts if 0 < counts <= LIMIT else None
    return {"u16": 2.0**16, "u32": 2.0**32}.get(point.type)


def _sentinels(kind: str, extra: Sequence[str] = ()) -> frozenset[float]:
    return frozenset(_number(kind, words) for words in (*_SENTINELS[kind], *extra))


def _number(kind: str, words: str) -> float:
    number: float = struct.unpack(">" + STRUCT_CODES[kind], bytes.fromhex(words))[0]
    return number


class Output(NamedTuple):
    """What a point is called in the Reading, and the installation's own factor for it."""

    name: str
    factor: float


class _Term(NamedTuple):
    """A point, ready to be decoded under the meter's present scales."""

    name: str
    positions: list[int]
    sentinels: frozenset[float]
    magnitude: bool
    lowest: float
    factor: float
    step: float | None
    """In register units; None for a point that is not a counter."""
    is_float32: bool
    rollover: float | None


class Decoder:
    """Decodes the bytes of `blocks`, joined in order. Points outside the blocks are left out."""

    def __init__(
        self,
        profile: Profile,
        layout: RegisterLayout,
        blocks: list[RegisterBlock],
        outputs: Mapping[str, Output],
    ) -> None:
        self.blocks = blocks
        self._layout = layout
        self._outputs = outputs
        self._low_first = profile.word_order == "low-first"
        self._update_hours = profile.update_seconds / 3600
        self._positions: dict[Register, int] = {}
        codes = "<" if self._low_first else ">"
        for block in blocks:
            end = block.address
            for address, kind in block.registers:
                self._positions[address, kind] = len(self._positions)
                codes += f"{2 * (address - end)}x{STRUCT_CODES[kind]}"
                end = address + WIDTHS[kind]
        self._unpack = struct.Struct(codes).unpack
        self._scale_positions = {
            name: self._positions[scale.address, scale.type]
            for name, scale in layout.scales.items()
            if (scale.address, scale.type) in self._positions
        }
        self._scale_codes: list[float] | None = None
        self._terms: list[_Term] = []

    def decode(self, data: bytes) -> Reading:
        values: dict[str, float] = {}
        counters: dict[str, Count] = {}
        if len(data) > 4 and not data.strip(b"\xff"):
            return Reading(values, counters)  # Signed registers would pass for -1.
        numbers = self._unpack(swap_bytes(data) if self._low_first else data)
        codes = [numbers[position] for position in self._scale_positions.values()]
        if codes != self._scale_codes:
            self._scale_codes = codes
            self._terms = self._compile(dict(zip(self._scale_positions, codes, strict=True)))
        for name, positions, sentinels, magnitude, lowest, factor, step, is_float32, rollover in self._terms:
            raw: float = 0
            for position in positions:
                number = numbers[position]
                if number in sentinels or not lowest <= number < LIMIT:
                    break
                raw += abs(number) if magnitude else number
            else:
                if step is None:
                    values[name] = raw * factor + 0.0  # Adding zero turns -0.0 into 0.0.
                    continue
                if is_float32:
                    step = max(step, math.ulp(raw) * 2**29)
                if rollover:
                    raw %= rollover
                size = abs(factor)
                counters[name] = Count(round(raw * factor, 4), step * size, rollover and rollover * size)
        if values.get("power_factor", 0) > 1:
            _fold_power_factor(values)
        if self._update_hours:
            self._widen(values, counters)
        return Reading(values, counters)

    def _widen(self, values: dict[str, float], counters: dict[str, Count]) -> None:
        """A counter that is refreshed only now and then steps by what flows in between."""
        for name, count in counters.items():
            flow = abs(values.get("kvar" if name.endswith("varh") else "kw", 0)) * 1000 * self._update_hours
            counters[name] = count._replace(resolution=max(count.resolution, flow))

    def _compile(self, codes: dict[str, float]) -> list[_Term]:
        scales: dict[str, float] = {}
        for name, scale in self._layout.scales.items():
            code = codes.get(name, math.nan)
            if scale.bits and name in codes:
                code = int(code) % (2 << scale.bits[1]) >> scale.bits[0]
            scales[name] = scale_factor(scale, code, scales)
        terms = []
        for name, point in self._layout.points.items():
            output = self._outputs[name]
            factor = product(point.scale, scales) * output.factor
            registers = [(address, point.type) for address in point.address]
            if not 1e-30 < abs(factor) < 1e30 or not all(each in self._positions for each in registers):
                continue
            is_counter = name in COUNTERS
            rises = is_counter and name != "net_wh"
            magnitude = point.magnitude or name == "power_factor" or (rises and factor < 0)
            terms.append(
                _Term(
                    output.name,
                    [self._positions[register] for register in registers],
                    self._point_sentinels(point, is_counter),
                    magnitude,
                    0 if rises and not magnitude else -LIMIT,
                    abs(factor) if rises else factor,
                    max(point.step, 1e-9 if point.type[0] == "f" else 1) if is_counter else None,
                    point.type == "f32",
                    rollover_counts(point, scales) if rises else None,
                )
            )
        return terms

    def _point_sentinels(self, point: Point, is_counter: bool) -> frozenset[float]:
        if is_counter and point.type == "u16":
            # A 16-bit counter really does rest on FFFF, once in every wrap.
            return frozenset(_number("u16", words) for words in point.sentinels)
        extra = list(point.sentinels)
        if is_counter:
            extra.append("FFFF" * WIDTHS[point.type])
            if self._low_first and point.type in ("u32", "i32"):
                extra += [words[4:] + words[:4] for words in _NANS]
        return _sentinels(point.type, extra)


def _fold_power_factor(values: dict[str, float]) -> None:
    """Schneider codes a leading power factor as 2 - PF; some SunSpec meters give a percentage."""
    coded = values.pop("power_factor")
    if coded <= 100:
        values["power_factor"] = 2 - coded if coded <= 2 else coded / 100
