"""Works out import and export from series that do not give them as such."""

from dataclasses import replace
from itertools import permutations

from agent.usage.model.series import MICRO, Series
from agent.usage.model.vocabulary import says
from tariffs.model.time_units import HOUR

_ROUNDING = 20 * MICRO
"""How far a net reading may be from import less export, where each is rounded to 0.01 kWh."""
_ByTime = dict[tuple[int, int], int]


def less_production(usage: Series, output: Series, warnings: list[str]) -> Series | None:
    """The net energy, if `usage` is all that the site used and `output` all that it produced.

    Utilities also say "consumption" and "generation" for import and export. Their figures differ: import
    stops while the panels cover the load, and a site's use never does.
    """
    if not is_production(output.wording) or usage.net or says(usage.wording, "import", "grid"):
        return None
    sign = -1 if sum(output.values) < 0 else 1
    used = _by_time(usage)
    produced = {span: sign * value for span, value in _by_time(output).items()}
    sunny = [span for span, value in produced.items() if value > 0 and span in used]
    if not sunny or sum(used[span] <= 0 for span in sunny) > len(sunny) / 20:
        return None
    short = all(end - start <= HOUR for start, end in sunny)
    # Utilities that give `Consumption`, `Generation` and `Net` mean their meter's two directions.
    surplus = any(produced[span] > used[span] for span in sunny) and not says(output.wording, "net")
    if not (says(output.wording, "produced") or (short and (surplus or says(output.wording, "solar")))):
        return None
    warnings.append(
        "The file was taken to give all that was used and all that was produced, so import and export are "
        "their difference in each reading. If the production is only what went to the grid, call it `export`."
    )
    if not short:
        warnings.append("Over readings this long, that difference understates both import and export.")
    values = [value - produced.get(span, 0) for span, value in used.items()]
    return replace(usage, values=values, net=True, source=f"{usage.source} less {output.source}")


def is_production(wording: str) -> bool:
    return says(wording, "generation", "solar") and not says(wording, "export", "to grid")


def unlabelled_directions(blocks: list[Series]) -> list[Series]:
    """Import and export, where signs and sums show which of two or three blocks is which. Else nothing."""
    figures = {block: _by_time(block) for block in blocks}
    imports = [block for block in blocks if min(block.values) >= 0]
    negative = [block for block in blocks if max(block.values) <= 0]
    mixed = [block for block in blocks if block not in imports and block not in negative]
    if len(blocks) == 2 and mixed:
        return _with_net(mixed[0], next(block for block in blocks if block is not mixed[0]))
    pairs = [
        (bought, sold)
        for bought, sold, *net in (permutations(blocks) if len(blocks) in (2, 3) else ())
        if bought in imports
        and sold not in mixed
        and (_is_net(figures[net[0]], figures[bought], figures[sold]) if net else sold in negative)
    ]
    # Export that is written as positive can pass for the net, so it counts only where nothing else fits.
    pairs = [pair for pair in pairs if pair[1] in negative] or (pairs if len(pairs) == 1 else [])
    return [pairs[0][0], replace(pairs[0][1], part="export")] if pairs else []


def _with_net(net: Series, other: Series) -> list[Series]:
    """With the net and one direction, the other direction is the difference."""
    known = _by_time(other)
    if known.keys() != _by_time(net).keys():
        return []
    rest = replace(net, values=[value - known[span] for span, value in _by_time(net).items()])
    if min(other.values) >= 0 >= max(rest.values):
        return [other, replace(rest, part="export")]
    if min(rest.values) >= 0 >= max(other.values):
        return [rest, replace(other, part="export")]
    return []


def _is_net(net: _ByTime, bought: _ByTime, sold: _ByTime) -> bool:
    return all(abs(bought.get(span, 0) - abs(sold.get(span, 0)) - net[span]) <= _ROUNDING for span in net)


def _by_time(series: Series) -> _ByTime:
    return dict(zip(zip(series.starts, series.ends, strict=True), series.values, strict=True))
