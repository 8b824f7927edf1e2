"""The config file: its tables, and reading it with errors that name the key.

It imports the `settings` module of each part, and those parts may not import it, but for `web`.
"""

from agent.config.model import Config
from agent.config.reader import find_config, load_config

__all__ = ["Config", "find_config", "load_config"]
