"""A seeded run of storms on one site. In a storm, faults pile up at random.

The site is polled through each storm and for over an hour after it. Between storms its meters may be silent.
Which faults may happen, and when a storm is over, is decided from the world alone.
"""

import logging
import math
import random
from collections import Counter
from datetime import UTC, datetime

from tests.faults.audit import Audit
from tests.faults.gateway import KINDS, Gateway
from tests.faults.meter_audit import MEASURED_AFTER_STORM, MeterAudit, when
from tests.faults.record import SURE_POLLS, CountChange
from tests.faults.world import DAY, HOUR, QUARTER, Freeze, quarter_of

STORMS = 8
OPENING_SECONDS = 27 * HOUR
# Each is a method of `StormRun`. One that is named twice is drawn twice as often.
FAULTS = [
    *["restart", "restart", "reboot", "step_clock", "leap_clock", "broker", "disk", "event"],
    *["outage", "glitch", "glitch", "reset", "roll_back", "step_count", "freeze", "surge"],
]


def kind_of(seed):
    return list(KINDS)[seed % len(KINDS)]


class StormRun:
    def __init__(self, folder, seed, storms=STORMS, faults=None):
        """`faults` names the methods that storms are drawn from, if not all are wanted."""
        self.dice = random.Random(seed)
        self.gateway = Gateway(folder, KINDS[kind_of(seed)], self.dice)
        self.audit = Audit(self.gateway)
        self.meter_audits = []
        self.tally = Counter()
        self.story = []
        """Each storm's faults, for when an invariant fails."""
        self._storms = storms
        self._faults = [getattr(self, f"_{fault}") for fault in faults or FAULTS]
        self._events_end = 0
        self._first_fault = math.inf
        self._long = False
        """This storm's faults can last days, and its clocks can be years out."""
        self._count_spoilt = set()
        """The meters that have had this storm's one reset, rollback, step or freeze."""

    def run(self):
        log = logging.getLogger("agent")
        before = log.level, log.propagate
        log.setLevel(logging.INFO)
        log.propagate = False
        log.addHandler(self.audit)
        try:
            self._run()
        except Exception as error:
            story = (
                ["The last storm, in UTC:", *self.story[-1]] if self.story else ["This is before any storm."]
            )
            error.add_note("\n".join(story))
            raise
        finally:
            log.removeHandler(self.audit)
            log.setLevel(before[0])
            log.propagate = before[1]
            if self.gateway.site:
                self.gateway.kill()
        return self.tally

    def _run(self):
        gateway, audit = self.gateway, self.audit
        gateway.start()
        gateway.poll()
        # The agent gets a day to learn the site. It is polled slowly, but leaves no gap.
        self._watch(OPENING_SECONDS, pace=max(50, gateway.kind.poll))
        self._watch(QUARTER)
        gateway.save()
        self.meter_audits = [MeterAudit(gateway, name) for name in gateway.meters]
        gateway.broker.totals.clear()
        self.tally["seconds polled"] = 0
        for storms_left in range(self._storms, 0, -1):
            self.story.append([])
            self._calm(storms_left)
            self._storm()
            self._check(self._clear_up())
        gateway.stop()
        audit.loads_running("heater", "cooler")
        gateway.start()
        audit.messages()
        audit.at_the_end()
        self.tally["intervals checked"] = sum(
            each.at_the_end(self._first_fault) for each in self.meter_audits
        )
        self.tally["bills closed"] = len(gateway.ledger.bills.closed("main"))
        self.tally["failed writes"] = gateway.failed_writes
        self.tally["polls"] = gateway.polls

    def _watch(self, seconds, pace=None):
        """Poll. The site is stepped after the first polls and the last, and otherwise every 30 polls."""
        gateway = self.gateway
        start = gateway.time
        polls = 0
        while gateway.time < start + seconds:
            gateway.wait((pace or gateway.kind.poll) * (0.98 + 0.04 * self.dice.random()))
            polls += 1
            gateway.poll(step=polls <= 3 or polls % 30 == 0 or gateway.time >= start + seconds)
        if not all(meter.away for meter in gateway.meters.values()):
            self.tally["seconds polled"] += gateway.time - start

    def _silence(self, seconds):
        """No meter gives a reply, so the time can pass in strides."""
        gateway = self.gateway
        away = {name: meter.away for name, meter in gateway.meters.items()}
        for meter in gateway.meters.values():
            meter.away = True
        for _ in range(strides := math.ceil(seconds / (20 * HOUR))):
            gateway.wait(seconds / strides)
            gateway.poll()
        for name, meter in gateway.meters.items():
            meter.away = away[name]

    def _calm(self, storms_left):
        """Skip to the next storm. Storms are drawn to the end of the bill and the wraps of counters."""
        gateway = self.gateway
        seconds = self.dice.choice([0, self.dice.uniform(0, DAY)])
        if storms_left <= 3:
            seconds = max(seconds, gateway.bill_end - gateway.time)
        lead = 20 * gateway.kind.poll
        for moment in (gateway.bill_end, *self._wraps(seconds)):
            if moment > gateway.time:
                seconds = min(seconds, moment - gateway.time - lead * self.dice.uniform(1, 2))
        if seconds > 0:
            self._note(f"the meters are silent for {seconds:.0f} s")
            self._silence(seconds)
        self._watch(lead)

    def _wraps(self, within):
        now = int(self.gateway.time)
        for meter in self.gateway.meters.values():
            for time in range(now, now + int(within), QUARTER) if meter.make.rollover else ():
                if meter.shows(time + QUARTER, "import_wh") < meter.shows(time, "import_wh"):
                    yield time

    def _storm(self):
        dice, gateway = self.dice, self.gateway
        self._long = dice.random() < 0.2
        self._count_spoilt.clear()
        for fault in dice.choices(self._faults, k=dice.randint(2, 9)):
            fault()
            self._watch(gateway.kind.poll * dice.choice([0, 1, 2, 3, 5, 9, 20]))
            if gateway.clock_error and dice.random() < 0.6:
                self._set_clock(0)
                self._watch(gateway.kind.poll * dice.choice([0, 1, 3]))
            self.audit.loads_on_record()

    def _clear_up(self):
        """End every fault, and poll on for some quarter hours. Return the start of the first of them."""
        gateway = self.gateway
        poll = gateway.kind.poll
        self._set_clock(0)
        gateway.set_disk(None)
        gateway.set_broker(True)
        for meter in gateway.meters.values():
            meter.away, meter.glitches = False, []
        self._note("the clock, the disk, the broker and the links are sound")
        for meter in gateway.meters.values():
            if meter.is_frozen(gateway.time):
                self._watch(meter.freeze.until - gateway.time)
        self._watch(120 + 2 * SURE_POLLS * poll)
        # What a fast clock has filed under times to come is in the way until they have come.
        if (ahead := max(gateway.clock_record.in_the_way_until, self._events_end) - gateway.time) > 0:
            self._note(f"the meters are silent for {ahead:.0f} s")
            self._silence(ahead)
        while not all(record.is_settled(gateway.time) for record in gateway.records.values()):
            self._watch(3 * poll)
        recovered = quarter_of(gateway.time) + QUARTER
        self._watch(recovered + (MEASURED_AFTER_STORM + 1) * QUARTER + 2 * poll - gateway.time)
        gateway.save()
        return recovered

    def _check(self, recovered):
        for meter_audit in self.meter_audits:
            meter_audit.after_storm(recovered)
        self.gateway.broker.totals.clear()
        self.audit.loads_running("heater")
        self.audit.messages()
        self.audit.bills_stand()
        self.tally["storms"] += 1

    def _note(self, text):
        self.story[-1].append(f"  {when(self.gateway.time)}  {text}")

    def _tell(self, fault, *details):
        self.tally[fault] += 1
        self._first_fault = min(self._first_fault, self.gateway.time)
        self._note(" ".join(map(str, [fault, *details])))

    def _between(self, least, most):
        """Draw a size, of which each order of magnitude is as likely as the next."""
        return math.exp(self.dice.uniform(math.log(least), math.log(most)))

    def _duration(self):
        return self._between(5, 3 * DAY if self._long else 3 * HOUR)

    def _halt(self, clean):
        gateway = self.gateway
        self.audit.loads_on_record()
        seconds = self._duration() if self.dice.random() < 0.7 else 5
        self._tell("stop" if clean else "kill", f"for {seconds:.0f} s")
        gateway.stop() if clean else gateway.kill()
        if clean and gateway.broker.connected:
            self.audit.loads_running("heater", "cooler")
        if self._reset in self._faults and self.dice.random() < 0.3:
            self.dice.choice([self._reset, self._step_count, self._begin_freeze])()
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

    def _step_clock(self):
        far = [-self.gateway.time + 30, self.dice.uniform(2, 12) * DAY] if self._long else []
        sizes = [self.dice.uniform(-most, most) for most in (100, 1000, 6 * HOUR)]
        self._set_clock(self.dice.choice(sizes + far))

    def _leap_clock(self):
        """The clock is days ahead for hours. Then the meters are silent until that time has nearly come."""
        if self._long:
            ahead = self.dice.uniform(2, 4) * DAY
            self._set_clock(ahead)
            self._watch(self.dice.uniform(0.5, 2.5) * HOUR)
            self._set_clock(0)
            seconds = ahead - self.dice.uniform(0, DAY)
            self._tell("meter outage", f"of all, for {seconds:.0f} s")
            self._silence(seconds)

    def _outage(self):
        gateway = self.gateway
        name = self.dice.choice(list(gateway.meters))
        if self.dice.random() < 0.5:
            gateway.meters[name].away = not gateway.meters[name].away
            self._tell("meter outage", name, "begins" if gateway.meters[name].away else "ends")
        else:
            self._tell("meter outage", f"of all, for {(seconds := self._duration()):.0f} s")
            self._silence(seconds)

    def _glitch(self):
        dice = self.dice
        name, meter = dice.choice(list(self.gateway.meters.items()))
        if meter.glitches:
            return
        # Wild: more than the site could have drawn since the last poll.
        high = (
            dice.uniform(3, 30) * max(meter.load.most_kw, 10) * (self.gateway.kind.poll + 600) / 3.6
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

        meter.glitches = [spoil] * polls
        self._tell("glitch", name, how, polls, *hit)

    def _pick_meter(self):
        """Return a meter's name and the meter, which is None if its count is spoilt already."""
        name, meter = self.dice.choice(list(self.gateway.meters.items()))
        return name, None if name in self._count_spoilt else meter

    def _change_count(self, name, change):
        self._count_spoilt.add(name)
        self.gateway.records[name].count_changed(change)

    def _reset(self):
        """Not where the new count could be the old series going on, or wrapping: nothing could tell."""
        name, meter = self._pick_meter()
        if not meter:
            return
        now, rollover = self.gateway.time, meter.make.rollover
        counts = [meter.shows(now, counter) for counter in meter.names]
        day = 24_000 * meter.load.most_kw
        if min(counts) < (25 if self._long else 5) * day:
            return
        if rollover and (self._long or rollover - counts[0] < 10 * day):
            return
        used = not rollover and self.dice.random() < 0.3
        self._tell("new meter" if used else "reset", name)
        meter.restart_at(now, dict.fromkeys(meter.names, max(counts) + 1000 * day if used else 0))
        self._change_count(name, CountChange(now, "new meter" if used else "reset"))

    def _roll_back(self):
        """The meter loses power, often with the gateway, and returns with the counts that it last stored."""
        dice, gateway = self.dice, self.gateway
        name, meter = self._pick_meter()
        if not meter:
            return
        now = gateway.time
        cut_seconds = self._between(10, 1200)
        counts = {counter: meter.shows(now, counter) for counter in meter.names}
        hours_counted = min(counts.values()) / (1000 * max(meter.load.most_kw, 10))
        # A young meter's count fits a reset after a long enough gap, so it must be read at both ends.
        young = hours_counted < 24 * (50 if self._long else 5)
        in_view = gateway.records[name].is_settled(now) and not (meter.away or meter.glitches or gateway.disk)
        if young and (hours_counted < 8 or not in_view or gateway.clock_record.was_wrong(now - HOUR)):
            return
        stored_at = now - self._between(60, HOUR)
        lost = {counter: meter.shows(now, counter) - meter.shows(stored_at, counter) for counter in counts}
        if min(lost.values()) < 0:  # It has just wrapped, or it is a net count that was running backwards.
            return
        self._tell("rollback", name, f"by {lost[meter.names[0]]:.0f} Wh, after {cut_seconds:.0f} s")
        self._change_count(name, CountChange(now, "rollback", max(lost.values())))
        meter.restart_at(now, {counter: counts[counter] - lost[counter] for counter in counts})
        if dice.random() < 0.6:
            self._tell("kill", "by the same power cut")
            gateway.kill()
            gateway.wait(cut_seconds)
            gateway.clock.uptime = dice.uniform(10, 60)
            gateway.start()
        else:
            self._silence(cut_seconds)
        while young and not gateway.records[name].is_settled(gateway.time):
            self._watch(3 * gateway.kind.poll)

    def _step_count(self):
        """The count steps ahead by up to a month's use. With no power readings that would be a surge."""
        name, meter = self._pick_meter()
        if meter and meter.make.power:
            most = meter.make.rollover / 20 if meter.make.rollover else 720_000 * meter.make.kw
            wh = math.ceil(self._between(meter.make.kw, most) / meter.make.step_wh) * meter.make.step_wh
            self._tell("counter step", name, f"by {wh} Wh")
            meter.step_ahead(wh)
            # Beyond six hours' use, it looks like another meter with a past of its own.
            how = "leap" if wh > 6000 * meter.make.kw else "step"
            self._change_count(name, CountChange(self.gateway.time, how, wh))

    def _begin_freeze(self):
        """Return for how long the registers freeze. With no power readings that would be an idle site."""
        now = self.gateway.time
        name, meter = self._pick_meter()
        if not meter or not meter.make.power or abs(meter.load.flow(now)) < 25 * meter.make.kw:
            return 0
        seconds = self._between(120, 4 * HOUR)
        power_too = self.dice.random() < 0.5
        self._tell("freeze", name, "of everything" if power_too else "of the counts", f"for {seconds:.0f} s")
        meter.freeze = Freeze(now + seconds, meter.registers(now), power_too)
        self._count_spoilt.add(name)
        return seconds

    def _freeze(self):
        self._watch(self._begin_freeze() * self.dice.uniform(0, 1.2))

    def _surge(self):
        """The site really draws several times its peak. The storm goes on from somewhere within that."""
        gateway = self.gateway
        name, meter = self._pick_meter()
        if meter:
            start = quarter_of(gateway.time) + QUARTER
            kw = meter.make.kw * self._between(1.2, 6)
            quarters = self.dice.randint(1, 3)
            self._tell("surge", name, f"of {kw:.1f} kW for {quarters} quarter hours from {when(start)}")
            meter.load.surge(start, quarters, kw)
            self._watch(start - gateway.time + self.dice.uniform(0, quarters * QUARTER))

    def _broker(self):
        gateway = self.gateway
        for _ in range(min(30, QUARTER // gateway.kind.poll) if gateway.broker.connected else 0):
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
            kind = self.dice.choice(["shed", "critical-peak"]) if gateway.kind is KINDS["home"] else "shed"
            times = [datetime.fromtimestamp(int(time), UTC).isoformat() for time in (start, end)]
            self._events_end = max(self._events_end, end)
            self._tell("event", kind)
            gateway.send("accounts/main/event/set", {"kind": kind, "start": times[0], "end": times[1]})
