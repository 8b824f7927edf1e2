"""A period's tiers as the price keys of a charge."""

import re
from decimal import Decimal
from itertools import takewhile
from typing import Any, NamedTuple

from tariffs.model.errors import TariffError
from tariffs.model.field_types import ONE, ZERO, plain
from tariffs.urdb.record import Record, Table, is_blank, one_line, to_number

KW_PER_HP = Decimal("0.746")
_MAX_TIERS = 50
_DEAREST_KWH = 10_000
"""No kWh costs more than this, in any currency."""


class DemandUnit(NamedTuple):
    """This is the unit of a demand charge, or of the demand by which a tier of energy is sized."""

    measure: str | None
    """kW, kVA or hp."""
    daily: bool

    @property
    def kw(self) -> Decimal:
        return KW_PER_HP if self.measure == "hp" else ONE


def unit_of(text: str, where: str, energy: bool) -> DemandUnit:
    """Read a unit such as "kWh/kW daily" or "kVA"."""
    words = re.sub(r"[\s/$]|per", "", text.lower())
    found = re.fullmatch(
        ("kwh(kw|kva|hp)?" if energy else "(kw|kva|hp)") + "(daily|day)?(?:month|monthly)?", words
    )
    if not found:
        raise TariffError(f"{where}: the unit {text!r} is not known")
    return DemandUnit({"kw": "kW", "kva": "kVA"}.get(found[1], found[1]), bool(found[2]))


class Tier(NamedTuple):
    rate: Decimal
    adj: Decimal
    limit: Decimal | None
    unit: str
    sell: Decimal | None

    @property
    def price(self) -> Decimal:
        return self.rate + self.adj


def read_structure(record: Record, key: str) -> list[list[Tier]]:
    """Each period's tiers."""
    periods = []
    for number, period in enumerate(record.array(key)):
        if isinstance(period, dict):  # The bulk download has {"energyRateTiers": [...]}.
            period = next(
                (value for name, value in period.items() if name.lower().endswith("tiers")), [period]
            )
        period, where = [] if is_blank(period) else period, f"{key}, period {number}"
        if not isinstance(period, list) or len(period) > _MAX_TIERS:
            raise TariffError(f"{where}: it is not a list of at most {_MAX_TIERS} tiers")
        periods.append([tier for raw in period if (tier := _read_tier(record, key, where, raw))])
    return periods


def _read_tier(record: Record, key: str, where: str, raw: Any) -> Tier | None:
    if is_blank(raw):
        return None
    if not isinstance(raw, dict):
        raise TariffError(f"{where}: {one_line(raw, 40)} is not a tier with a rate")
    given = {name.strip().lower(): value for name, value in raw.items() if not is_blank(value)}
    rate, adj, sell = (
        to_number(given.pop(name, None), f"{where}, {name}") for name in ("rate", "adj", "sell")
    )
    limit = to_number(given.pop("max", None), f"{where}, max", endless=True)
    unit = one_line(given.pop("unit", ""), 40)
    if sell and not key.startswith("energy"):
        given["sell"] = sell
    for name in given:
        record.leave_out(key, f"the tiers' {one_line(name, 40)!r}")
    if rate is None and adj is None and sell is None and not limit:
        return None
    if rate is None:
        record.assume(f"a rate of 0 where a tier has none, in {where}")
    return Tier(rate or ZERO, adj or ZERO, limit, unit, sell)


def is_priced(tiers: list[Tier]) -> bool:
    return any(tier.price for tier in tiers)


class Blocks:
    """Makes blocks of one structure's tiers, and says what it had to leave out."""

    def __init__(self, record: Record, key: str) -> None:
        self.record, self.key = record, key
        self.measures: set[str] = set()
        """The units of demand that the blocks rest on."""

    def demand(self, tiers: list[Tier], unit: DemandUnit) -> Table:
        if not is_priced(tiers):
            return {}
        for tier in tiers:
            unit = unit_of(tier.unit, self.key, energy=False) if tier.unit.lower() not in ("", "kw") else unit
        self.measures.add(unit.measure or "kW")
        blocks = [
            {"up_to": tier.limit and _tidy(tier.limit * unit.kw), "dollars": _tidy(tier.price / unit.kw)}
            for tier in tiers
        ]
        return _one_or_many(self._rising(blocks)) | ({"per": "day"} if unit.daily else {})

    def energy(self, tiers: list[Tier]) -> Table:
        blocks: list[Table] = []
        inner: list[Table] | None = None
        unit = DemandUnit(None, False)
        for place, tier in enumerate(tiers):
            if max(abs(tier.price), abs(tier.sell or ZERO)) > _DEAREST_KWH:
                raise TariffError(f"{self.key}: a rate is too large to be the price of a kWh")
            self.record.has_energy_adj |= bool(tier.adj)
            if len(tiers) > 1 and tier.unit:  # Without one, a tier goes on in the unit of the last.
                unit = unit_of(tier.unit, self.key, energy=True)
            block: Table = {"up_to": tier.limit and _tidy(tier.limit / unit.kw)}
            if unit != (None, False):
                block["unit"] = "kWh" + "/kW" * bool(unit.measure) + "/day" * unit.daily
            if unit.measure and tier.limit:
                self.measures.add(unit.measure)
            if unit.measure and not tier.rate and _divides(tiers[place + 1 : place + 3]):
                if tier.adj:
                    self.record.notes.append(
                        f"A heading in {self.key} has an adj; the tiers under it have their own"
                    )
                inner, unit = [], DemandUnit(None, False)
                blocks.append(block | {"blocks": inner})
                continue
            if unit.measure:
                inner = None
            (blocks if inner is None else inner).append(block | {"cents": _tidy(tier.price * 100)})
            if not tier.limit:
                inner = None
        blocks = self._nest_trailing(self._nest_leading(blocks))
        if len({block.get("unit") for block in blocks if block["up_to"]}) > 1:
            self.record.assume(
                f"the tiers of {self.key}, in mixed units, follow one another and are not nested"
            )
        for block in blocks:
            if "blocks" in block:
                block.update(_one_or_many(self._rising(block.pop("blocks"))))
        return _one_or_many(self._rising(blocks))

    def _nest_leading(self, blocks: list[Table]) -> list[Table]:
        """Put the kWh tiers that open a list within the first tier per kW, whose own price comes last.

        So "10,000 kWh, 100,000 kWh, 200 kWh/kW, 400 kWh/kW" splits the first 200 kWh per kW in three.
        """
        leading = list(takewhile(lambda block: block["up_to"] and not _is_per_kw(block), blocks))
        rest = blocks[len(leading) :]
        if not (leading and rest and rest[0]["up_to"] and "cents" in rest[0]):
            return blocks
        # One limit of each kind is the usual way to write "the first 500 kWh, then up to 200 kWh per kW".
        if len(leading) == 1 and not any(block["up_to"] and _is_per_kw(block) for block in rest[1:]):
            return blocks
        outer = dict(rest[0])
        outer["blocks"] = [*leading, {"up_to": None, "cents": outer.pop("cents")}]
        self.record.assume(f"the kWh tiers that open {self.key} lie within the first {_limit_of(outer)}")
        return [outer, *rest[1:]]

    def _nest_trailing(self, blocks: list[Table]) -> list[Table]:
        """Move kWh tiers that follow the open last tier to the one nest that lacks an open tier."""
        end = next((place for place, block in enumerate(blocks, 1) if not block["up_to"]), len(blocks))
        trailing = blocks[end:]
        unfinished = [block for block in blocks[:end] if block.get("blocks") and block["blocks"][-1]["up_to"]]
        if not trailing or len(unfinished) != 1 or any(map(_is_per_kw, trailing)):
            return blocks
        (outer,) = unfinished
        outer["blocks"] += trailing
        self.record.assume(f"the kWh tiers that end {self.key} lie within the tier of {_limit_of(outer)}")
        return blocks[:end]

    def _rising(self, blocks: list[Table]) -> list[Table]:
        """Keep the blocks that energy or demand can reach, and leave the last one open."""
        kept: list[Table] = []
        reached: dict[str | None, Decimal] = {}
        for block in blocks:
            edge, unit = block["up_to"], block.get("unit")
            if kept and kept[-1]["up_to"] is None:
                if _price_of(block) != _price_of(kept[-1]):
                    self.record.leave_out(self.key, f"a tier{_shown(block)} that follows one with no limit")
            elif edge is not None and edge > reached.get(unit, ZERO):
                kept.append(block)
                reached[unit] = edge
            elif edge is None or block is blocks[-1]:
                kept.append(block | {"up_to": None})
                if edge and kept[:-1]:
                    self.record.assume(
                        f"the last tier of {self.key} has no limit, though it says {plain(edge)}"
                    )
            else:
                self.record.leave_out(
                    self.key, f"a tier{_shown(block)} whose limit of {plain(edge)} does not rise"
                )
        if edge := kept[-1]["up_to"]:
            self.record.assume(f"the last tier of {self.key} goes on beyond its limit of {plain(edge)}")
        return [*kept[:-1], _price_of(kept[-1])]


def _divides(following: list[Tier]) -> bool:
    """Whether these tiers split up a block per kW that has no rate of its own, and so is their heading."""
    return len(following) == 2 and following[0].unit.lower() in ("", "kwh", "kwh daily")


def _is_per_kw(block: Table) -> bool:
    return "/kW" in block.get("unit", "")


def _limit_of(block: Table) -> str:
    return f"{plain(block['up_to'])} {block['unit']}"


def _price_of(block: Table) -> Table:
    return {key: value for key, value in block.items() if key not in ("up_to", "unit")}


def _shown(block: Table) -> str:
    if "cents" in block:
        return f" at {plain(block['cents'], 6)}¢"
    return f" at ${plain(block['dollars'], 6)}" if "dollars" in block else ""


def _one_or_many(blocks: list[Table]) -> Table:
    return blocks[0] if len(blocks) == 1 else {"blocks": blocks}


def _tidy(number: Decimal) -> Decimal:
    return round(number, 8).normalize() + 0
