"""OpenADR clients: a utility's server is polled, and its events and prices are handed to the agent.

Of the other parts of the agent it needs only `usage`.
"""
