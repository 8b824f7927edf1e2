"""What `init` asks, and the config that it writes from the answers.

Within `setup` it may import `installation`.
"""
