"""One event to 50 real agents on loopback, and what one gateway sends, for sizing a fleet."""

import random
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.measuring import AGENT, running, simulated_meter, verdict
from tests.broker import Listener, Mosquitto, eventually
from tests.rig import Rig, write_config

AGENTS, EVENTS = 50, 10
LOAD = '[loads.heater]\nkw = 4.5\nshed_on = ["event"]\ntopic = "relay/{}"\n\n[control]\nstagger_seconds = 0'


def fan_out(folder):
    with Mosquitto(folder) as broker, simulated_meter() as port, ExitStack() as stack:
        relays = stack.enter_context(Listener(broker.port, topic="relay/#"))
        statuses = stack.enter_context(Listener(broker.port, topic="meter-agent/+/status"))
        for number in range(AGENTS):
            (folder / str(number)).mkdir()
            settings = {
                "broker": broker.url,
                "url": f"tcp://127.0.0.1:{port}",
                "poll": 1,
                "more": LOAD.format(number),
            }
            config = write_config(folder / str(number), mqtt='fleet_event_topic = "fleet/events"', **settings)
            config.write_text(config.read_text().replace('site = "test"', f'site = "home-{number}"'))
            stack.enter_context(running(*AGENT, "run", "--config", config))
            statuses.wait(f"home-{number}/status")

        def all_told(word):
            told = {
                message.topic: message.at for message in reversed(relays.heard) if message.payload == word
            }
            return len(told) == AGENTS and list(told.values())

        delays = []
        for number in range(EVENTS):
            time.sleep(1)
            relays.heard.clear()
            start, end = (datetime.fromtimestamp(time.time() + ahead, UTC).isoformat() for ahead in (0, 3600))
            sent = time.time()
            relays.send("fleet/events", {"id": number, "kind": "shed", "start": start, "end": end})
            delays.append([1000 * (at - sent) for at in eventually(lambda: all_told("OFF"))])
            relays.send("fleet/events", {"id": number, "cancel": True})
            eventually(lambda: all_told("ON"))
    typical, last = median(map(median, delays)), [max(each) for each in delays]
    print(f"{EVENTS} events to {AGENTS} agents, from the message to each shed command:")
    print(f"  median {typical:.0f} ms; the last agent {median(last):.0f} ms, at worst {max(last):.0f} ms")
    return verdict("the last agent within a second", max(last) < 1000)


def traffic(folder):
    moving_kw = partial(random.Random(1).uniform, 2.91, 3.09)
    with Rig(write_config(folder, poll=1), "2026-07-15 00:00") as rig:
        rig.run(900, moving_kw)
        rig.broker.sent.clear()
        rig.run(86400, moving_kw)
    counts, sizes = Counter(), Counter()
    for sent in rig.broker.sent:
        kind = sent.topic.rpartition("/")[2]
        counts[kind] += 1
        sizes[kind] += len(sent.topic) + len(sent.text) + 7  # MQTT's own header
    print("What a home polled each second sends in a day:")
    for kind, count in counts.most_common():
        print(f"  {kind:9}{count:7,} messages of {sizes[kind] // count:6,} bytes")


def main():
    with tempfile.TemporaryDirectory() as name:
        met = fan_out(Path(name))
        traffic(Path(name))
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
