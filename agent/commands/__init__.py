"""The commands of `meter-agent`, and what they share. `agent/cli.py` says what each is for.

A command's module is imported only when it is run. It may import any other part of the agent.
"""
