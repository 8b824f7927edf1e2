"""Users' usage and price files: reading what utilities hand out, and writing what `export` gives.

`reader` is the way in. It imports no other part of the agent.
"""
