"""The broker connection, and every message that goes out or comes in."""
