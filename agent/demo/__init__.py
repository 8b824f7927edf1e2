"""What `demo` puts around the real agent: a house that obeys it, and a broker.

It may import any part of the agent but `commands` and `setup`.
"""
