"""Import and export counters for a meter that has only a net one."""

from drivers.model.reading import Count, Reading


class NetSplitter:
    """Books each fall of the net counter as export, if the power readings bear it out.

    Import is the net count plus all export so far. Any other fall, such as a glitch or a reset,
    so shows in the import counter, to be judged like that of any meter. The export count starts
    afresh with the process, so across a restart only the difference of the two counts holds.
    """

    def __init__(self, unseen_kw: float = 0.0) -> None:
        """The site may export `unseen_kw` though its power reading is missing, old or clipped at zero."""
        self._unseen_kw = unseen_kw
        self._net: float | None = None
        self._export = 0.0
        self._moved_at = 0.0
        self._export_kw = 0.0
        """The highest since the counter last moved."""

    def split(self, reading: Reading, monotonic: float) -> None:
        net = reading.counters.pop("net_wh", None)
        export_kw = max(-reading.values.get("kw", 0), self._unseen_kw)
        self._export_kw = max(self._export_kw, export_kw)
        if net is None:
            return
        if self._net is None:
            self._export = max(-net.value, 0)
        elif 0 < self._net - net.value <= 2 * (net.resolution + self._export_wh_by_power(monotonic)):
            self._export += self._net - net.value
        if net.value != self._net:
            self._net, self._moved_at, self._export_kw = net.value, monotonic, export_kw
        reading.counters["import_wh"] = Count(round(net.value + self._export, 4), net.resolution)
        reading.counters["export_wh"] = Count(round(self._export, 4), net.resolution)

    def _export_wh_by_power(self, monotonic: float) -> float:
        return self._export_kw * (monotonic - self._moved_at + 1) / 3.6
