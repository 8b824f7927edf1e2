"""The peak guard's benchmark, which `benchmarks.control` runs.

`sites` makes a site of each load file, `closed_loop` guards it, `foresight` finds the best that could be
done, and `report` sets them side by side. `next_kw` tries `next_kw_cost` on the same loads.
"""
