"""The running daemon: the one owner of the live state, and the threads that feed it.

It reads the config and hands each part its own settings. It may import any part of the agent but
`commands`, `demo` and `setup`.
"""
