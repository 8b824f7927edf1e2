"""The config file: its tables, and reading it with errors that name the key.

It imports the `settings` module of each part. Only `service`, `setup`, `demo` and `commands` may import it.
"""

from agent.config.model import Config
from agent.config.reader import find_config, load_config

__all__ = ["Config", "find_config", "load_config"]
