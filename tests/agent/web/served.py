"""A rig's site behind the real web server, and a plain client for it."""

import json
import re
from html import unescape
from http.client import HTTPConnection
from typing import NamedTuple
from urllib.parse import urljoin

from agent.accounts.aggregation import post_file
from agent.config import load_config
from agent.ledger.database import Ledger
from agent.web.server import PageServer
from tariffs.model.intervals import Interval, Quality, Usage
from tests.broker import PATIENCE
from tests.needs import free_port
from tests.rig import Rig, at, iso, write_config

PASSWORD = "open sesame"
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

    def words(self, part=None):
        """The text of the page, or of the element with that id, such as "result"."""
        found = re.search(rf'<(\w+) id="{part}".*?</\1>', self.text, re.DOTALL)
        return words_of(self.text if part is None else found[0] if found else "")


def fetch(port, path="/", method="GET", source="127.0.0.1", body=None, **headers):
    connection = HTTPConnection("127.0.0.1", port, timeout=PATIENCE, source_address=(source, 0))
    try:
        connection.request(method, path, body, headers)
        response = connection.getresponse()
        return Reply(response.status, response.headers, response.read().decode())
    finally:
        connection.close()


def steady(start, end, kw, **peaks):
    """Usage at `kw`, but for `peaks`, each a time and its kW."""
    special = {at(time): peak for time, peak in peaks.values()}
    quarters = range(at(start), at(end), 900)
    return Usage.of(Interval(q, round(special.get(q, kw) * 250), quality=Quality.IMPORTED) for q in quarters)


def words_of(html):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split()).replace(" ,", ",")


def allow_actions(folder):
    """Writes the password's file, and gives the lines for `[web]`."""
    (folder / "password").write_text(PASSWORD)
    return 'password_file = "password"\nallow_actions = true\n'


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
        self.server = PageServer(self.config, self.clock, self.site.publisher.latest.copy)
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
        return words_of(self.html(part, path))


class Visited(Served):
    """The same site with no socket, seen through Flask's test client as by a browser that has logged in."""

    def __init__(self, folder, *given, actions=True, web="", **named):
        super().__init__(folder, *given, web=(allow_actions(folder) if actions else "") + web, **named)

    def serve(self):
        self.server = PageServer(self.config, self.clock, lambda: self.site.publisher.latest.copy())
        self.client = self.server.app.test_client()
        self.client.environ_base["HTTP_ACCEPT"] = "text/html"
        self.client.post("/login", data={"password": PASSWORD})

    def get(self, path="/", method="GET", data=None, **headers):
        """Follows redirects. Each is relative, which the test client cannot resolve by itself."""
        response = self.client.open(path, method=method, data=data, headers=headers)
        if response.status_code == 303:
            return self.get(urljoin(path, response.location))
        return Reply(response.status_code, response.headers, response.text)

    def post(self, path, **fields):
        """Sends a form, and gives the page that follows. A file is `(BytesIO(...), "name.csv")`."""
        return self.get(path, "POST", fields)
