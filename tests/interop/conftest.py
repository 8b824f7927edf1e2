"""Tests against real Home Assistant, which only the virtualenv of `make test-interop` has."""

from importlib.util import find_spec

collect_ignore_glob = [] if find_spec("homeassistant") else ["*"]
