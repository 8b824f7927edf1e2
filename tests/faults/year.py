"""A seeded year of storms, in each of which faults pile up at random, with calm between them.

To stay affordable, a calm is cut short: a site that polls every 900 s is polled all through it but woken
only twice a day, and a site that polls faster spends most of it with its meters silent.
"""

import logging
import math
import random
from collections import Counter
from datetime import UTC, datetime

from tests.faults.audit import Audit
from tests.faults.gateway import KINDS, Gateway
from tests.faults.world import DAY

HOUR = 3600
# At random. As many again are drawn to the ends of bills and the wraps of counters.
STORMS_A_YEAR = 12
# Polls in a row after which any count has surely been believed.
SURE = 6


class Year:
    def __init__(self, folder, seed, days=365):
        self.dice = random.Random(seed)
        self.kind = list(KINDS)[seed % len(KINDS)]
        self.gateway = Gateway(folder, KINDS[self.kind], self.dice)
        self.audit = Audit(self.gateway)
        self.tally = Counter()
        self.story = []
        """The present storm's faults, for when an invariant fails."""
        self._end = self.gateway.time + days * DAY
        self._streak = Counter()
        self._sure_at = dict.fromkeys(self.gateway.meters, self.gateway.time)
        self._resets = {}
        self._events_end = 0

    def run(self, after_storm=lambda: None):
        log = logging.getLogger("agent")
        before = log.level, log.propagate
        log.setLevel(logging.INFO)
        log.propagate = False
        log.addHandler(self.audit)
        try:
            self._run(after_storm)
        except Exception as error:
            error.add_note("\n".join([f"on the site {self.kind!r}, after:", *self.story]))
            raise
        finally:
            log.removeHandler(self.audit)
            log.setLevel(before[0])
            log.propagate = before[1]
            if self.gateway.site:
                self.gateway.kill()
        return self.tally

    def _run(self, after_storm):
        gateway, audit = self.gateway, self.audit
        gateway.start()
        gateway.poll()
        # Long enough to leave a measured day, even if a wrong clock then casts doubt on its last hours.
        self._watch(36 * HOUR, lazily=True)
        while gateway.time < self._end:
            self._storm()
            self._clear_up()
            after_storm()
            self._calm()
        self._clear_up()
        gateway.stop()
        audit.loads_running("heater", "cooler")
        gateway.start()
        self.story = []
        audit.messages()
        audit.at_the_end()
        self.tally.update(
            polls=gateway.polls, failed_writes=gateway.failed_writes, forgotten_wh=audit.lost_wh
        )

    def _poll(self, step=True):
        gateway = self.gateway
        for name, meter in gateway.meters.items():
            self._streak[name] = 0 if meter.away or meter.faults else self._streak[name] + 1
            if self._streak[name] >= SURE:
                self._sure_at[name] = gateway.time
                if name in self._resets and not gateway.disk:
                    self._resets[name].setdefault("seen", gateway.time)
        gateway.poll(step)

    def _watch(self, seconds, lazily=False):
        gateway = self.gateway
        poll, end = gateway.kind.poll, gateway.time + seconds
        woken = gateway.time
        while gateway.time < end:
            gateway.wait(poll * (0.98 + 0.04 * self.dice.random()))
            if wake := not lazily or gateway.time >= min(end, woken + 12 * HOUR):
                woken = gateway.time
            self._poll(wake)
        self.tally["seconds_polled"] += seconds

    def _silence(self, seconds, names):
        """Those meters give no reply. The others are polled as ever, or else the time passes in strides."""
        gateway = self.gateway
        away = {name: meter.away for name, meter in gateway.meters.items()}
        for name in names:
            gateway.meters[name].away = True
        if all(meter.away for meter in gateway.meters.values()):
            for _ in range(strides := math.ceil(seconds / (20 * HOUR))):
                gateway.wait(seconds / strides)
                self._poll()
        else:
            self._watch(seconds)
        for name, meter in gateway.meters.items():
            meter.away = away[name]

    def _calm(self):
        gateway = self.gateway
        seconds = min(
            self.dice.uniform(1, 1.5 * 365 / STORMS_A_YEAR) * DAY, max(DAY, self._end - gateway.time)
        )
        lead = 100 * gateway.kind.poll if gateway.kind.poll < 900 else 0
        # Storms are drawn to the moments that matter: the end of a bill, and the wrap of a counter.
        moments = [gateway.config.plan("main").cycle_at(gateway.time).end, *self._wraps(seconds)]
        if (ahead := min(moments) - gateway.time - lead - self.dice.uniform(0, 30 * gateway.kind.poll)) > 0:
            seconds = min(seconds, ahead)
        if lead:
            self._silence(seconds, gateway.meters)
        self._watch(lead or seconds, lazily=True)

    def _wraps(self, within):
        now = self.gateway.time
        for meter in self.gateway.meters.values():
            times = range(int(now), int(now + within), 900) if meter.make.rollover else ()
            yield from (time for time in times if meter.shows(time + 900) < meter.shows(time))

    def _storm(self):
        dice, gateway = self.dice, self.gateway
        self.story, self._calm_at, self._killed = [], gateway.time, False
        self._long = dice.random() < 0.3
        faults = [self._restart, self._reboot, self._outage, self._glitch, self._glitch, self._reset]
        faults += [self._step_clock, self._broker, self._disk, self._event]
        for fault in dice.choices(faults, k=dice.randint(2, 9)):
            fault()
            self._watch(gateway.kind.poll * dice.choice([0, 1, 2, 3, 5, 9, 20]))
            if gateway.clock_error and dice.random() < 0.6:
                self._set_clock(0)
                self._watch(gateway.kind.poll * dice.choice([0, 1, 3]))
            self.audit.loads_on_record()

    def _clear_up(self):
        """End every fault, let the agent settle, and look at what it has made of them."""
        gateway, audit = self.gateway, self.audit
        self._set_clock(0)
        gateway.set_disk(None)
        gateway.set_broker(True)
        for meter in gateway.meters.values():
            meter.away, meter.faults = False, []
        self._watch(120 + 2 * SURE * gateway.kind.poll)
        # A clock that was ahead has to catch up with its own intervals, and a counter has to move.
        for rounds_left in range(200, -1, -1):
            caught_up = all(meter.reached == gateway.clock.now for meter in gateway.site.meters.values())
            # Import and export seldom move in the same poll, but in days each surely has.
            moved = not rounds_left or all(map(self._is_moving, self._resets))
            if caught_up and moved and gateway.time > self._events_end:
                break
            self._silence(900, gateway.meters)
            self._watch(SURE * gateway.kind.poll, lazily=True)
        else:
            raise AssertionError("metering has stalled")
        self._watch(120)
        self._settle_resets()
        gateway.save()
        audit.energy()
        audit.demand()
        audit.loads_running("heater")
        audit.messages()
        audit.bills_stand()

    def _is_moving(self, name):
        """A reset is believed only once the new count moves, and an export counter may rest for hours."""
        meter, now, poll = self.gateway.meters[name], self.gateway.time, self.gateway.kind.poll
        return all(meter.shows(now - poll, each) > meter.shows(now - 2 * poll, each) for each in meter.names)

    def _tell(self, fault, *details):
        self.tally[fault] += 1
        when = datetime.fromtimestamp(self.gateway.time, UTC)
        self.story.append(f"{when:%F %T} ({self.gateway.time:.0f}) {fault} {' '.join(map(str, details))}")

    def _duration(self):
        return math.exp(self.dice.uniform(math.log(5), math.log(3 * DAY if self._long else 3 * HOUR)))

    def _halt(self, clean):
        gateway = self.gateway
        self._killed |= not clean or bool(gateway.disk)
        self._streak.clear()
        self.audit.loads_on_record()
        gateway.stop() if clean else gateway.kill()
        if clean and gateway.broker.connected:
            self.audit.loads_running("heater", "cooler")
        if self.dice.random() < 0.1:
            self._reset()
        seconds = self._duration() if self.dice.random() < 0.7 else 5
        self._tell("stop" if clean else "kill", f"for {seconds:.0f} s")
        gateway.wait(seconds)
        return seconds

    def _restart(self):
        self._halt(clean=self.dice.random() < 0.25)
        self.gateway.start()

    def _reboot(self):
        gateway, error = self.gateway, self.gateway.clock_error
        seconds = self._halt(clean=False)
        gateway.clock.uptime = self.dice.uniform(10, 60)
        far = [-gateway.time + 30, -700 * DAY, 3 * DAY] if self._long else []
        self._set_clock(self.dice.choice([0, error - seconds, error - seconds, -6 * HOUR, *far]))
        self._tell("reboot")
        gateway.start()

    def _set_clock(self, error):
        if round(error) != self.gateway.clock_error:
            self._tell("clock step", f"to an error of {error:.0f} s")
            self.gateway.set_clock(error)
            self.audit.note_clock()

    def _step_clock(self):
        far = [-self.gateway.time + 30, self.dice.uniform(2, 12) * DAY] if self._long else []
        sizes = [self.dice.uniform(-most, most) for most in (100, 1000, 6 * HOUR)]
        self._set_clock(self.dice.choice(sizes + far))

    def _outage(self):
        gateway = self.gateway
        name = self.dice.choice(list(gateway.meters))
        if self.dice.random() < 0.5:
            gateway.meters[name].away = not gateway.meters[name].away
            self._tell("meter outage", name, "begins" if gateway.meters[name].away else "ends")
        else:
            self._tell("meter outage", f"of all, for {(seconds := self._duration()):.0f} s")
            self._silence(seconds, gateway.meters)

    def _glitch(self):
        dice = self.dice
        name, meter = dice.choice(list(self.gateway.meters.items()))
        if meter.faults:
            return
        # Wild: more than the site could have drawn since the last poll.
        high = (
            dice.uniform(3, 30) * max(meter.make.kw, 10) * (self.gateway.kind.poll + 600) / 3.6
            + 9 * meter.make.step_wh
        )
        how, polls, change = dice.choice(
            [
                ("zero", dice.randint(1, 8), lambda value: 0),
                ("dropped", dice.randint(1, 8), None),
                ("absurd", dice.randint(1, 5), lambda value: 4e12),
                ("high", 1, lambda value: value + high),
                ("half", 1, lambda value: value // 2),
            ]
        )
        hit = dice.choice([meter.names, [dice.choice(meter.names)]])

        def spoil(counts):
            spoilt = {key: counts[key]._replace(value=change(counts[key].value)) for key in hit if change}
            return {key: count for key, count in counts.items() if key not in hit} | spoilt

        meter.faults = [spoil] * polls
        self._tell("glitch", name, how, polls, *hit)

    def _reset(self):
        """Not where the new count could be the old series going on, or wrapping: nothing could tell."""
        gateway = self.gateway
        name, meter = self.dice.choice(list(gateway.meters.items()))
        make, counts = meter.make, [meter.shows(gateway.time, counter) for counter in meter.names]
        day = 24_000 * make.kw
        if name in self._resets or counts[0] < (25 if self._long else 5) * day:
            return
        if make.rollover and (self._long or make.rollover - counts[0] < 10 * day):
            return
        used = not make.rollover and self.dice.random() < 0.3
        self._tell("new meter" if used else "reset", name)
        self._resets[name] = {"at": gateway.time, "sure": self._sure_at[name], "used": used}
        self._streak[name] = 0
        self.audit.before_reset(name)
        meter.set_counts(gateway.time, max(counts) + 1000 * day if used else 0)
        self.audit.after_reset(name)

    def _settle_resets(self):
        """A meter forgets what it counted since the agent last took its count, or saved it if killed."""
        gateway = self.gateway
        for name, reset in self._resets.items():
            meter = gateway.meters[name]
            since = (
                min(reset["sure"], self._calm_at - 900 - 2 * gateway.kind.poll)
                if self._killed
                else reset["sure"]
            )
            # What a used meter shows when it is first read, or read again after a kill, is its own past.
            until = reset["at"] if not reset["used"] else gateway.time if self._killed else reset["seen"]
            for counter in meter.names:
                wh = meter.used(until, counter) - meter.used(since, counter)
                self.audit.forgotten[name, counter] = wh + 2 * meter.make.step_wh
        self._resets = {}

    def _broker(self):
        gateway = self.gateway
        for _ in range(min(30, 900 // gateway.kind.poll) if gateway.broker.connected else 0):
            if not gateway.broker.in_flight:  # an outage is worth most when it has something to lose
                self._watch(gateway.kind.poll / 2)
        self._tell("broker outage", "begins" if self.gateway.broker.connected else "ends")
        self.gateway.set_broker(not self.gateway.broker.connected)

    def _disk(self):
        disk = None if self.gateway.disk else self.dice.choice(["pages", "writes"])
        self._tell("full disk", disk)
        self.gateway.set_disk(disk)

    def _event(self):
        gateway = self.gateway
        if gateway.broker.connected and abs(gateway.clock_error) < DAY:
            start = gateway.time + self.dice.uniform(-60, 3 * gateway.kind.poll)
            end = start + self.dice.uniform(600, 2 * HOUR)
            kind = self.dice.choice(["shed", "critical-peak"]) if self.kind == "home" else "shed"
            times = [datetime.fromtimestamp(int(time), UTC).isoformat() for time in (start, end)]
            self._events_end = max(self._events_end, end)
            self._tell("event", kind)
            gateway.send("accounts/main/event/set", {"kind": kind, "start": times[0], "end": times[1]})
