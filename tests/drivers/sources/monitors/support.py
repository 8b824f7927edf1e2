"""Opening a monitor, and adding up what it gives."""

import json
from contextlib import contextmanager
from pathlib import Path

from drivers.settings import MeterSettings
from drivers.simulator.devices.http_server import DeviceReply, DeviceServer
from drivers.sources.identify import identify
from drivers.sources.monitors.json_source import open_source
from drivers.sources.source import SourceSetup

SCRIPT_METER = """format = 1
name = "Reading head"
extends = "tasmota"

[points]
kw = { path = "SML.Power_curr", scale = 0.001 }
import_wh = { path = "SML.Total_in", scale = 1000 }
export_wh = { path = "SML.Total_out", scale = 1000 }
"""


def monitor(profile, password=None, **keys):
    return open_source(
        SourceSetup(MeterSettings(profile=str(profile), **keys), Path(), Path(), lambda: password)
    )


def identified(url):
    """The profile, and whether the device wants a password."""
    found = identify(url)
    return found.profile, "password_file" in found.needs


def encoded(payload):
    if isinstance(payload, bytes):
        return payload
    return (payload if isinstance(payload, str) else json.dumps(payload)).encode()


@contextmanager
def serving(*replies):
    """A server that gives these replies in turn, and then the last one again. It keeps its `requests`."""

    def answer(request):
        reply = replies[min(len(server.requests), len(replies) - 1)]
        server.requests.append(request)
        return reply if isinstance(reply, DeviceReply) else DeviceReply(encoded(reply))

    server = DeviceServer(None, answer)
    server.requests = []
    try:
        yield server
    finally:
        server.stop()


def polled(profile, reply, **keys):
    with serving(reply) as server:
        return monitor(profile, url=server.url, **keys).fetch()


def heard(source, messages, retained=False):
    for topic, payload in messages.items():
        assert topic in source.topics
        source.take_message(topic, encoded(payload), retained)
    return source.fetch()


def by_channel(samples):
    return {(sample.quantity, sample.channel): sample.value for sample in samples}


def totals(samples, channels=None):
    sums = {}
    for sample in samples:
        if channels is None or sample.channel in channels:
            sums[sample.quantity] = sums.get(sample.quantity, 0) + sample.value
    return sums
