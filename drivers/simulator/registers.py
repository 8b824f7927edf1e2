"""A load as the registers of a profile."""

import math
import struct
from collections.abc import Mapping

from drivers.meter import plan_outputs
from drivers.model.clock import Clock
from drivers.model.errors import ProfileError, RefusedError
from drivers.model.reading import Reading
from drivers.registers import sunspec
from drivers.registers.decoding import (
    Decoder,
    plan_blocks,
    product,
    rollover_counts,
    scale_factor,
    swap_bytes,
)
from drivers.registers.profile_loader import load_profile
from drivers.registers.profile_schema import COUNTERS, STRUCT_CODES, WIDTHS, Profile, Scale
from drivers.settings import MeterSettings
from drivers.simulator.loads import LoadState, SimulatedLoad

_VOLTS = 277.0
_HERTZ = 60.0
_COMMON_MODEL_LENGTH = 66


class SimulatedMeter:
    """`scale_codes` replaces the typical contents of scale registers, by name."""

    def __init__(
        self,
        profile: Profile | str,
        load: SimulatedLoad,
        clock: Clock,
        kwh_per_pulse: float = 0.01,
        scale_codes: Mapping[str, int] | None = None,
    ) -> None:
        self.profile = profile = load_profile(profile) if isinstance(profile, str) else profile
        self._load = load
        self._clock = clock
        self._layout = profile.layouts[0]
        self._codes = {name: _typical(scale) for name, scale in self._layout.scales.items()}
        self._codes.update(scale_codes or {})
        self._unit_wh = kwh_per_pulse * 1000 if profile.pulses else 1.0
        self._base = 0
        self._fixed: dict[tuple[int, int], bytes] = {}
        """Registers that never change, by function and address."""
        for mark in profile.identify[:1]:
            data = mark.text.encode() if mark.text else mark.codes[0].to_bytes(2)
            self._fix(mark.function or profile.function, mark.address, data.ljust(2 * mark.registers, b"\0"))
        if profile.sunspec:
            self._lay_out_sunspec()
        if any(math.isnan(factor) for factor in self._factors(self._codes).values()):
            raise ProfileError(f"profile {profile.name}: a scale's typical value is not one that it can take")
        settings = MeterSettings.model_construct(
            profile="", url="", kwh_per_pulse=kwh_per_pulse, kvarh_per_pulse=kwh_per_pulse
        )
        outputs = plan_outputs(self._layout, settings, profile.pulses)
        layout = self._layout.only(set(outputs))
        self._decoder = Decoder(profile, layout, plan_blocks(layout.registers(), 0, 0), outputs)

    def state(self, at: float) -> LoadState:
        """The load as this meter shows it: some refresh their counters only now and then."""
        state = self._load.state(at)
        if period := self.profile.update_seconds:
            return self._load.state(at - at % period)._replace(kw=state.kw, kvar=state.kvar)
        return state

    def reading_of(self, state: LoadState) -> Reading:
        """What a poll would give for `state`, without a socket."""
        encoded = self._encode(state)
        return self._decoder.decode(b"".join([encoded[block.address] for block in self._decoder.blocks]))

    def registers(self, function: int, address: int, size: int) -> bytes:
        """Gaps read as zero, but a request that touches nothing known is refused."""
        wanted = range(address, address + size)
        words = {at: self._fixed[function, at] for at in wanted if (function, at) in self._fixed}
        if function == self.profile.function:
            for start, data in self._encode(self.state(self._clock.time())).items():
                words.update(_words(self._base + start, data))
        if size > self.profile.max_registers or words.keys().isdisjoint(wanted):
            raise RefusedError(f"registers {address} to {address + size - 1} are not served")
        return b"".join([words.get(at, b"\0\0") for at in wanted])

    def _fix(self, function: int, address: int, data: bytes) -> None:
        self._fixed.update(((function, at), word) for at, word in _words(address, data).items())

    def _lay_out_sunspec(self) -> None:
        model = self.profile.sunspec[0]
        names = b"".join(name.ljust(32, b"\0") for name in (b"meter-agent", b"Simulated meter"))
        common = struct.pack(">HH", 1, _COMMON_MODEL_LENGTH) + names.ljust(2 * _COMMON_MODEL_LENGTH, b"\0")
        meter = struct.pack(">HH", model.ids[0], model.length) + bytes(2 * model.length)
        start = sunspec.MARKER_ADDRESSES[0]
        chain = sunspec.MARKER + common + meter + struct.pack(">HH", sunspec.END, 0)
        self._fix(self.profile.function, start, chain)
        self._base = start + len(sunspec.MARKER + common) // 2

    def _factors(self, codes: Mapping[str, int]) -> dict[str, float]:
        factors: dict[str, float] = {}
        for name, scale in self._layout.scales.items():
            factors[name] = scale_factor(scale, codes[name], factors)
        return factors

    def _encode(self, state: LoadState) -> dict[int, bytes]:
        """The bytes of each value, by its address."""
        quantities = _quantities(state)
        codes = dict(self._codes)
        factors = self._factors(codes)
        for name, point in self._layout.points.items():
            # Like a real meter, raise a power of ten until the value fits its register.
            for scale in point.scale_names if name not in COUNTERS and point.type[0] != "f" else ():
                while (
                    self._layout.scales[scale].power_of_ten
                    and codes[scale] < 10
                    and abs(quantities[name] / product(point.scale, factors)) > _limits(point.type)[1]
                ):
                    codes[scale] += 1
                    factors = self._factors(codes)
        numbers: dict[tuple[int, str], float] = {}
        for scale_name, scale_register in self._layout.scales.items():
            register = (scale_register.address, scale_register.type)
            shift = scale_register.bits[0] if scale_register.bits else 0
            numbers[register] = int(numbers.get(register, 0)) | codes[scale_name] << shift
        for name, point in self._layout.points.items():
            raw = quantities[name] / product(point.scale, factors)
            if name in COUNTERS:
                raw /= self._unit_wh
                if step := max(point.step, 0 if point.type[0] == "f" else 1):
                    raw = math.floor(raw / step + 1e-6) * step
                if name != "net_wh" and (rollover := rollover_counts(point, factors)):
                    raw %= rollover
            numbers.update(dict.fromkeys(((address, point.type) for address in point.address), 0))
            numbers[point.address[0], point.type] = raw
        return {address: self._pack(kind, number) for (address, kind), number in numbers.items()}

    def _pack(self, kind: str, number: float) -> bytes:
        if kind[0] != "f":
            lowest, highest = _limits(kind)
            number = min(max(round(number), lowest), highest)
        if self.profile.word_order == "low-first":
            return swap_bytes(struct.pack("<" + STRUCT_CODES[kind], number))
        return struct.pack(">" + STRUCT_CODES[kind], number)


def _typical(scale: Scale) -> int:
    if scale.typical is not None:
        return scale.typical
    return next(iter(scale.table)) if scale.table else int(not scale.power_of_ten)


def _words(address: int, data: bytes) -> dict[int, bytes]:
    return {address + index // 2: data[index : index + 2] for index in range(0, len(data), 2)}


def _limits(kind: str) -> tuple[int, int]:
    span = 1 << 16 * WIDTHS[kind]
    return (0, span - 1) if kind[0] == "u" else (1 - span // 2, span // 2 - 2)


def _quantities(state: LoadState) -> dict[str, float]:
    kva = math.hypot(state.kw, state.kvar)
    return {
        **state._asdict(),
        "kva": kva,
        "power_factor": abs(state.kw) / kva if kva else 1.0,
        "volts": _VOLTS,
        "amps": kva * 1000 / _VOLTS,
        "hertz": _HERTZ,
        "net_wh": state.import_wh - state.export_wh,
        "export_varh": 0.0,
    }
