"""A source whose samples a test hands over."""

from drivers.settings import MeterSettings
from drivers.sources.meter import SourceMeter
from drivers.sources.source import Sample, SampleSource, Sending


class FakeSource(SampleSource):
    name = "fake"
    place = "the device"

    def __init__(self, sending=Sending.REGULARLY, pace=10, topics=("one",)):
        super().__init__()
        self.sending, self.pace_seconds, self.topics = sending, pace, topics
        self.waiting, self.failure = [], None

    def send(self, *samples):
        self.waiting += [Sample(*sample) for sample in samples]
        self.on_arrival()

    def fetch(self):
        if self.failure:
            raise self.failure
        samples, self.waiting = self.waiting, []
        return samples


def fake_meter(sending=Sending.REGULARLY, pace=10, topics=("one",), **settings):
    return SourceMeter(
        MeterSettings(profile="fake", topic="one", **settings), FakeSource(sending, pace, topics)
    )
