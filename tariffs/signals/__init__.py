"""What loads can respond to: the price and its forecast, and what one more kWh or kW would cost.

It may import `engine`, `account`, `ratebook` and `model`.
"""
