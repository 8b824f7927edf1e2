"""Usage to a bill. `biller` is the way in, and a bill is made in this order:

    determinants, energy_sums    the cycle's kWh and peaks
    lookback                     what earlier cycles bring to it
    billing_demand               the demand that is charged for; the ratchet is applied here
    energy_tiers                 the size of each energy block
    energy_charges, line_items   the lines of the bill, built with `charge_lines`
    doubts, price_age            its notes on estimates, and on how far out old prices leave it

A parameter named `tally` is a cycle's `Determinants`, `past` its `Lookback`, `rules` its `CycleRates`,
`part` a `ScheduleShare` and `band` a `TouPeriod`. It may import `account`, `ratebook` and `model`.
"""
