"""Holding what a meter counts against its power readings and against what was published.

power_witness     which of a counter's energy the power readings contradict
freeze            counters that stand still under load
unsaved_energy    keeping the published totals from falling after a kill
"""
