"""The Home Assistant app's launcher, which writes a config from the app's options before the daemon starts.

It may import `service`, `config` and what lies below them. `container/ha-app/` has the form itself.
"""
