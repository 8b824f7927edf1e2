"""The running daemon: the one owner of the live state, and the threads that feed it."""
