"""A monitor as a source: polled at its `url`, or heard on its `topic`."""

import threading
from contextlib import suppress

from drivers.http import HttpError, describe_status
from drivers.model.errors import BadReplyError, LinkError, MeterError, NoReplyError, ProfileError
from drivers.sources.monitors.login import MonitorLogin
from drivers.sources.monitors.profile import (
    POWERS,
    MonitorHttp,
    MonitorMqtt,
    MonitorProfile,
    builtin_ids,
    load_monitor_profile,
)
from drivers.sources.monitors.topics import TopicContent, base_topic, joined, topic_contents
from drivers.sources.monitors.values import ABSENT, ValueReader, find, parse_json, parse_part
from drivers.sources.source import Sample, SampleSource, Sending, SourceSetup

# A small device on Wi-Fi often takes longer than the second that a Modbus meter is given.
_TIMEOUT_SECONDS = 5.0
_OFFLINE = ("offline", "false")


def open_source(setup: SourceSetup) -> SampleSource:
    settings = setup.settings
    profile = load_monitor_profile(settings.profile, setup.base_dir)
    if profile.mqtt and settings.topic is not None:
        setup.allow_only("topic", "channels")
        return MqttMonitor(setup, profile, profile.mqtt)
    if profile.http and settings.url.lower().startswith("http"):
        setup.allow_only("url", "channels", "username", "password_file")
        return HttpMonitor(setup, profile, profile.http)
    ways = [
        way
        for way, table in (("a url such as http://HOST", profile.http), ("a topic", profile.mqtt))
        if table
    ]
    raise ProfileError(f"profile {settings.profile} needs {' or '.join(ways)}")


class _Monitor(SampleSource):
    def __init__(self, setup: SourceSetup, profile: MonitorProfile) -> None:
        super().__init__()
        self.name = profile.name
        self.phases_apart = profile.phases_apart
        self._reader = ValueReader(profile, setup.settings.channels)
        # A built-in profile that learns another model still gives the same counts.
        if setup.settings.profile.lower() not in builtin_ids():
            counters = (place for place in self._reader.places if place.quantity not in POWERS)
            self.identity = " ".join(sorted({f"{each.point.path}*{each.point.scale}" for each in counters}))


class HttpMonitor(_Monitor):
    sending = Sending.WHEN_ASKED

    def __init__(self, setup: SourceSetup, profile: MonitorProfile, http: MonitorHttp) -> None:
        super().__init__(setup, profile)
        settings = setup.settings
        self.place = settings.url
        self.pace_seconds = http.poll_seconds
        self._http = http
        self._url = settings.url.rstrip("/").removesuffix(http.path.partition("?")[0]) + http.path
        self._seconds = setup.timeout_or(_TIMEOUT_SECONDS)
        self._login = MonitorLogin(http.login, settings.username or "admin", setup.password())

    def fetch(self) -> list[Sample]:
        try:
            reply = self._login.get(self._url, self._seconds)
        except HttpError as error:
            raise LinkError(f"{self.place}: {error}") from None
        if reply.status == 401:
            raise self._refusal(f" ({describe_status(401)})")
        if not 200 <= reply.status < 300:
            hint = f"; is it a {self.name}?" if reply.status == 404 else ""
            raise BadReplyError(f"{self.place} answered {describe_status(reply.status)}{hint}")
        try:
            return self._read(parse_json(reply.body))
        except BadReplyError as error:
            raise BadReplyError(f"cannot use the reply of {self.place}: {error}") from None

    def close(self) -> None:
        self._login.client.abort()

    def _read(self, document: object) -> list[Sample]:
        # Older Tasmota refuses a login with a status of success.
        if self._http.login == "tasmota" and find(document, "WARNING") is not ABSENT:
            raise self._refusal()
        samples = self._reader.read(find(document, self._http.within), self._reader.places)
        if samples is None:
            raise BadReplyError(self._reader.describe_absence(self._reader.places))
        if all(sample.value is None for sample in samples):
            raise BadReplyError("it has no valid reading")
        return samples

    def _refusal(self, detail: str = "") -> MeterError:
        if self._login.has_password:
            return MeterError(f"{self.place} refused the password{detail}")
        return MeterError(f"{self.place} wants a password{detail}: give password_file")


class MqttMonitor(_Monitor):
    def __init__(self, setup: SourceSetup, profile: MonitorProfile, mqtt: MonitorMqtt) -> None:
        super().__init__(setup, profile)
        settings = setup.settings
        contents = topic_contents(mqtt, self._reader.places)
        self.place = base_topic(settings.topic or "", mqtt, contents, bool(settings.channels))
        self.sending = Sending.ON_CHANGE if mqtt.on_change else Sending.REGULARLY
        self.pace_seconds = mqtt.update_seconds
        self._mqtt = mqtt
        self._contents = {joined(self.place, ending): content for ending, content in contents.items()}
        self._status_topic = joined(self.place, mqtt.status) if mqtt.status else None
        self.topics = (*self._contents, *filter(None, [self._status_topic]))
        self.sends_together = len(contents) == 1 and not mqtt.partial
        self._lock = threading.Lock()
        self._waiting: dict[tuple[str, int], Sample] = {}
        self._held_powers: dict[tuple[str, int], Sample] = {}
        self._problem: str | None = None
        self._is_offline = False

    def take_message(self, topic: str, payload: bytes, retained: bool) -> None:
        # An empty message only clears a retained one.
        if not payload:
            return
        with self._lock:
            if topic == self._status_topic:
                # The broker keeps this one true, so a retained one counts.
                has_news = self._is_offline = _says_offline(payload)
                # It comes whenever either side has connected again, and so may have missed a change.
                self._held_powers.clear()
            elif retained:
                # The value can be of any age, but its topic shows which counters the device has.
                has_news = False
                if not self._contents[topic].is_whole:
                    self._reader.expect_counters(self._contents[topic].places)
            else:
                has_news = self._take_values(topic, payload)
        if has_news:
            self.on_arrival()

    def fetch(self) -> list[Sample]:
        with self._lock:
            problem, self._problem = self._problem, None
            if problem:
                raise BadReplyError(problem)
            samples, self._waiting = list(self._waiting.values()), {}
            if self._is_offline and not samples:
                raise NoReplyError(f"{self._status_topic} says that the device is offline")
            return samples

    def _take_values(self, topic: str, payload: bytes) -> bool:
        try:
            samples = self._read(self._contents[topic], payload)
        except BadReplyError as error:
            self._problem = f"cannot use the message on {topic}: {error}"
            return True
        given = {(sample.quantity, sample.channel): sample for sample in samples}
        self._held_powers |= {key: sample for key, sample in given.items() if sample.quantity in POWERS}
        # A device that sends only what has changed confirms, with its counters, that its power has not.
        if self._mqtt.partial and given.keys() - self._held_powers.keys():
            given |= self._held_powers
        self._waiting |= given
        if samples:
            self._is_offline = False
        return bool(samples)

    def _read(self, content: TopicContent, payload: bytes) -> list[Sample]:
        if content.is_whole:
            document = find(parse_json(payload), self._mqtt.within)
        elif content.key:
            document = {content.key: parse_part(payload)}
        elif not isinstance(document := parse_part(payload), dict):
            document = {place.path: document for place in content.places}
        samples = self._reader.read(document, content.places)
        if samples is None and not self._mqtt.partial:
            raise BadReplyError(self._reader.describe_absence(content.places))
        return samples or []


def _says_offline(payload: bytes) -> bool:
    with suppress(BadReplyError):
        said = parse_part(payload)
        word = said.get("state") if isinstance(said, dict) else said
        return isinstance(word, str) and word.lower() in _OFFLINE
    return False
