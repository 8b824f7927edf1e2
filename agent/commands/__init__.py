"""The commands of `meter-agent`, one module for each group. Each is imported only when it is run.

It may import any other part of the agent.
"""
