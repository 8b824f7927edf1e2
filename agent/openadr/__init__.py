"""OpenADR clients: a utility's server is polled, and its events and prices are handed to the agent.

It may import `accounts` and `usage`.
"""
