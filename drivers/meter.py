"""One Modbus meter: its profile applied under its settings. docs/python.md has an example."""

import logging
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from drivers.modbus.client import ModbusClient
from drivers.modbus.url import parse_url
from drivers.model.errors import MeterError, ProfileError, RefusedError
from drivers.model.reading import Reading
from drivers.net_counter import NetSplitter
from drivers.registers.decoding import Decoder, Output, RegisterBlock, plan_blocks
from drivers.registers.profile_loader import load_profile
from drivers.registers.profile_schema import COUNTERS, Profile, RegisterLayout
from drivers.registers.sunspec import Finder, SunSpecMeter, listed
from drivers.settings import MeterSettings

log = logging.getLogger(__name__)

_REPLAN_POLLS = 3600
"""How long registers that the meter refused are left alone."""


class RegisterSource(Protocol):
    def read(self, unit: int, function: int, address: int, size: int, timeout: float) -> bytes: ...


def plan_outputs(layout: RegisterLayout, settings: MeterSettings, pulses: bool) -> dict[str, Output]:
    """The points worth reading under these settings, and what becomes of each."""
    outputs: dict[str, Output] = {}
    for point in layout.points:
        name, factor = settings.scaling(point)
        if pulses:
            factor *= 1000 * ((settings.kvarh_per_pulse if "varh" in name else settings.kwh_per_pulse) or 0)
        if factor and name != "export_varh" and point in layout.points_read:
            outputs[point] = Output(name, factor)
    return outputs


class Meter:
    def __init__(self, settings: MeterSettings, base_dir: Path) -> None:
        self.settings = settings
        self.url = parse_url(settings.url)
        overrides = settings.model_dump(include={"word_order", "function"}, exclude_none=True)
        self.profile = load_profile(settings.profile, base_dir).model_copy(update=overrides)
        _check_fit(self.profile, settings)
        self.name = self.profile.name
        self.pace_seconds = settings.poll_seconds
        self.has_net_counter = "net_wh" in self.profile.points
        self.warn: Callable[[str], None] = log.warning
        """Is told of a doubt about the set-up, once. A command puts its own way of warning here."""
        self._warned: str | None = None
        self._decoder: Decoder | None = None
        self._base = settings.address_offset
        self._layout: RegisterLayout = self.profile
        self._outputs: dict[str, Output] = {}
        self._polls_to_replan = 0
        self._missing: list[int] = []
        self._finder = Finder(settings.sunspec_meter)
        self._net = NetSplitter()

    @property
    def scale_identity(self) -> str:
        """That of the settings, but it also changes when the profile's counters are edited."""
        layouts = [layout.only(set(COUNTERS)) for layout in self.profile.layouts]
        text = self.profile.word_order + "".join(
            layout.model_dump_json(
                exclude_defaults=True,
                exclude={
                    "points": {"__all__": {"sentinels", "step", "skip"}},
                    "scales": {"__all__": {"typical"}},
                },
            )
            for layout in layouts
        )
        return f"{self.settings.scale_identity} counters={zlib.crc32(text.encode()):08x}"

    @property
    def nets_phases(self) -> bool:
        """Whether metering is to set this meter's export against its import of the same moment."""
        return self.profile.phases_apart if self.settings.net_phases is None else self.settings.net_phases

    @property
    def sunspec_meters(self) -> list[SunSpecMeter] | None:
        """The meters under this unit id, or None until a poll has found a SunSpec device."""
        return self._finder.meters

    @property
    def warning(self) -> str | None:
        """Why this may not be the meter that the user means, and after a colon, what to do."""
        meters = self.sunspec_meters or []
        if len(meters) < 2 or self.settings.sunspec_meter is not None:
            return None
        return (
            f"unit {self.settings.unit} at {self.url} has {len(meters)} meters, {listed(meters)}, and the "
            "first is being read: set sunspec_meter to the position or name of the one that you mean"
        )

    def read(self, link: RegisterSource, monotonic: float | None = None) -> Reading:
        """Poll the meter. The import counter is read last, so the time of return is its time."""
        is_new_search = self._decoder is None
        try:
            reading = self.read_any(link)
            if "net_wh" in self._outputs:
                self._net.split(reading, time.monotonic() if monotonic is None else monotonic)
            if "kw" not in reading.values and "import_wh" not in reading.counters:
                raise MeterError(
                    f"unit {self.settings.unit} gives neither power nor imported energy: "
                    f"it is starting up, or {self.settings.profile} is the wrong profile"
                )
        except MeterError:
            self._decoder = None  # It may come back as another meter, or with other firmware.
            raise
        if is_new_search and (warning := self.warning) and warning != self._warned:
            self._warned = warning
            self.warn(warning)
        return reading

    @contextmanager
    def connected(self) -> Iterator[Callable[[], Reading]]:
        """For a command: a function that polls the meter, over a link of its own."""
        with ModbusClient(self.url) as link:
            yield lambda: self.read(link)

    def read_any(self, link: RegisterSource, partial: bool = False) -> Reading:
        """Whatever the meter gives. With `partial`, it may refuse even its main counter."""
        decoder = self._decoder or self._plan(link)
        if self._polls_to_replan:
            self._polls_to_replan -= 1
            if not self._polls_to_replan:
                decoder = self._plan(link)
        parts = []
        for block in decoder.blocks:
            try:
                parts.append(self._fetch(link, self._base + block.address, block.size))
            except RefusedError as refusal:
                return self._read_around(link, block, refusal, partial)
        return decoder.decode(b"".join(parts))

    def _fetch(self, link: RegisterSource, address: int, size: int) -> bytes:
        if address + size > 65536:
            raise MeterError(f"registers {address} and on run past address 65535")
        settings = self.settings
        return link.read(settings.unit, self.profile.function, address, size, settings.timeout_seconds)

    def _plan(self, link: RegisterSource) -> Decoder:
        profile = self.profile
        layout: RegisterLayout = profile
        if profile.sunspec:
            layout, self._base = self._finder.find(
                lambda at, size: self._fetch(link, at, size), profile.sunspec
            )
        self._outputs = plan_outputs(layout, self.settings, profile.pulses)
        self._layout = layout.only(set(self._outputs))
        self._polls_to_replan = 0
        return self._use(plan_blocks(self._layout.registers(), profile.max_registers, profile.max_gap))

    def _use(self, blocks: list[RegisterBlock]) -> Decoder:
        main = self._main_point()
        counter = {address for point in main.points.values() for address in point.address}
        blocks.sort(key=lambda block: any(address in counter for address, _ in block.registers))
        self._decoder = Decoder(self.profile, self._layout, blocks, self._outputs)
        return self._decoder

    def _main_point(self) -> RegisterLayout:
        """The point that the bill rests on."""
        counters = {
            point for point, output in self._outputs.items() if output.name in ("import_wh", "net_wh")
        }
        return self._layout.only(counters or {"kw"})

    def _read_around(
        self, link: RegisterSource, refused: RegisterBlock, refusal: RefusedError, partial: bool
    ) -> Reading:
        """Models of one family differ in the gaps and extras that they serve: learn what this one does."""
        if self._polls_to_replan or self._serves(link, refused):
            raise refusal  # A passing fault, not a missing register.
        profile = self.profile
        planned = plan_blocks(self._layout.registers(), profile.max_registers, profile.max_gap)
        blocks = [part for block in planned for part in self._served_parts(link, block)]
        missing = self._layout.registers() - {register for block in blocks for register in block.registers}
        if not blocks or (not partial and missing & self._main_point().registers()):
            raise refusal
        addresses = sorted(self._base + address for address, _ in missing)
        if addresses and addresses != self._missing and not partial:
            self._missing = addresses
            log.warning(
                "unit %d at %s refuses registers %s; reading the rest",
                self.settings.unit,
                self.url,
                addresses,
            )
        self._use(blocks)
        self._polls_to_replan = _REPLAN_POLLS
        return self.read_any(link, partial)

    def _served_parts(self, link: RegisterSource, block: RegisterBlock) -> list[RegisterBlock]:
        if self._serves(link, block):
            return [block]
        if len(block.registers) == 1:
            return []
        middle = len(block.registers) // 2
        halves = (block.registers[:middle], block.registers[middle:])
        smaller = [plan_blocks(half, block.size, block.size)[0] for half in halves]
        return [part for half in smaller for part in self._served_parts(link, half)]

    def _serves(self, link: RegisterSource, block: RegisterBlock) -> bool:
        try:
            self._fetch(link, self._base + block.address, block.size)
        except RefusedError:
            return False
        return True


def _check_fit(profile: Profile, settings: MeterSettings) -> None:
    name = settings.profile
    if profile.pulses and settings.kwh_per_pulse is None:
        raise ProfileError(f"profile {name} counts pulses: set kwh_per_pulse to the weight of one")
    if not profile.pulses and (settings.kwh_per_pulse or settings.kvarh_per_pulse):
        raise ProfileError(f"profile {name} does not count pulses, so it takes no pulse weight")
    if settings.kvarh_per_pulse and "import_varh" not in profile.points:
        raise ProfileError(f"profile {name} has no channel for kvarh_per_pulse")
    two_way = profile.sunspec or profile.points.keys() & {"kw", "export_wh"}
    if settings.reversed and (profile.import_only or not two_way):
        raise ProfileError(
            f"profile {name} measures one direction only, so reversed = true would leave nothing "
            "to bill; correct the wiring instead"
        )
    if settings.sunspec_meter is not None and not profile.sunspec:
        raise ProfileError(f"profile {name} is not a SunSpec one, so it takes no sunspec_meter")
    if settings.address_offset:
        if profile.sunspec:
            raise ProfileError(f"profile {name} finds its own addresses, so it takes no address_offset")
        span = plan_blocks(profile.registers(), 65536, 65536)[0]
        if not 0 <= span.address + settings.address_offset <= 65536 - span.size:
            raise ProfileError(f"address_offset moves the registers of profile {name} outside 0 to 65535")
