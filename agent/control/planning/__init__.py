"""Loads that need `needs_kwh` by `ready_by`.

`outlook` says what each coming quarter hour costs and has room for, and `planner` picks from them. `need`
counts what one load has had. `follower` joins them, and tells the policy which loads to hold off. It asks
`live_room` whether a planned run still fits under the target.

It may import what `control` may. Only a site that has such a load imports it.
"""
