"""Usage to a bill: determinants, then billing demand and energy tiers, then line items.

`biller` is the way in. It may import `account`, `ratebook` and `model`.
"""
