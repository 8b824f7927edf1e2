"""What every kind of meter shares, with or without Modbus: a reading, the errors and the clock.

It imports nothing else of ours.
"""
