"""A meter's registers taken together, and what is worked out for a meter that lacks one.

meter_registers   a meter's import, export and reactive energy, kept in step
netting           import and export of the same moment, for a meter that counts phases apart
net_counts        import and export counts for a meter that has only a net one
span              the time that one reading accounts for
standstill        what happens between two moves of a counter, and how rarely it moves
counter_slope     power for a meter that gives only a counter
"""
