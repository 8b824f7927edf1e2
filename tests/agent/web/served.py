"""A rig's site behind the real web server, and a plain client for it."""

import json
import re
from html import unescape
from http.client import HTTPConnection
from typing import NamedTuple

from agent.accounts.aggregation import post_file
from agent.config import load_config
from agent.ledger.database import Ledger
from agent.web.routes import PageServer
from tariffs.model.intervals import Interval, Quality, Usage
from tests.broker import PATIENCE
from tests.needs import free_port
from tests.rig import Rig, at, iso, write_config

HOME = 'tariff = "XFDT"\nriders = ["CPP"]'
HEATER = '[loads.water_heater]\naccount = "main"\nkw = 4.5\ntopic = "heater"'
EVENT = {"kind": "critical-peak", "start": iso("2020-07-15 14:00"), "end": iso("2020-07-15 18:00")}


class Reply(NamedTuple):
    status: int
    headers: object
    text: str

    @property
    def json(self):
        assert self.status == 200, self.text
        return json.loads(self.text)


def fetch(port, path="/", method="GET", source="127.0.0.1", **headers):
    connection = HTTPConnection("127.0.0.1", port, timeout=PATIENCE, source_address=(source, 0))
    try:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return Reply(response.status, response.headers, response.read().decode())
    finally:
        connection.close()


def steady(start, end, kw, **peaks):
    """Usage at `kw`, but for `peaks`, each a time and its kW."""
    special = {at(time): peak for time, peak in peaks.values()}
    quarters = range(at(start), at(end), 900)
    return Usage.of(Interval(q, round(special.get(q, kw) * 250), quality=Quality.IMPORTED) for q in quarters)


class Served(Rig):
    def __init__(self, folder, start="2020-07-15 13:00", account=HOME, more="", web="", history=None):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}/"
        path = write_config(
            folder, account, f'{more}\n[web]\nlisten = "127.0.0.1:{self.port}"\n{web}', poll=60
        )
        if history:
            with Ledger(load_config(path).ledger_path) as ledger, ledger.transaction():
                post_file(ledger, "main", history, detailed=True)
        super().__init__(path, start)
        self.serve()

    def serve(self):
        self.server = PageServer(self.config.web_setup(), self.clock, self.site.publisher.latest.copy)
        self.server.start()

    def __exit__(self, *_):
        self.server.stop()
        self.kill()

    def send_prices(self, by_hour):
        day = "2020-07-15"
        slots = [
            {"start": iso(f"{day} {hour}:00"), "end": iso(f"{day} {hour + 1}:00"), "value": price}
            for hour, price in by_hour.items()
        ]
        self.send("accounts/main/prices/set", slots)

    def get(self, path="/", **options):
        return fetch(self.port, path, **options)

    def html(self, part=None, path="/"):
        """The page, or the section or banner with that id."""
        reply = self.get(path)
        assert reply.status == 200, reply.text
        if part is None:
            return reply.text
        found = re.search(rf'<(\w+) id="{part}".*?</\1>', reply.text, re.DOTALL)
        return found[0] if found else ""

    def words(self, part=None, path="/"):
        return " ".join(unescape(re.sub(r"<[^>]*>", " ", self.html(part, path))).split()).replace(" ,", ",")
