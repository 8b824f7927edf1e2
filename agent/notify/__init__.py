"""Notifications to a phone, by ntfy or through Home Assistant.

`news.py` and `outages.py` look at the site and say what its people have yet to be told. `notifier.py` groups
that, caps it and remembers it. `sender.py` has the thread that delivers it, by one of `channels.py`.
It may import what is below `config`. A site without `[notify]` loads only `settings.py`.
"""
