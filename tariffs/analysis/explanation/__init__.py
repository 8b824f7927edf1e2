"""Why a bill is what it is. Every figure in dollars comes from the billing engine.

`demands` finds the peak behind each demand that is charged, and `peak_costs` what it costs over the
months. `shares` divides a peak and a bill among sub-meters. `change` holds a bill against the one before.
It may import what `analysis` may.
"""
