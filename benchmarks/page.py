"""A first visit to each history page, on a ledger of one year and on one of ten.

The site is a store on LPM, which has a ratchet, with two sub-meters, a weekly event and twelve sheds a day.
Its months are either closed, as the daemon leaves them, or only imported, so that each bill is worked out.
"""

import gc
import math
import random
import sys
import tempfile
import threading
import time
import tracemalloc
from pathlib import Path
from statistics import median

from agent.accounts.billing import AccountBilling
from agent.config import load_config
from agent.ledger.database import Ledger
from agent.ledger.intervals import Entry, Source
from agent.ledger.tables import EventRecord
from agent.web.server import PageServer
from benchmarks.measuring import verdict
from tariffs.model.events import SHED, Event
from tariffs.model.intervals import Interval
from tariffs.model.time_units import DAY, HOUR, QUARTER_HOUR
from tests.rig import ManualClock, at, write_config

END = at("2027-01-01 00:00")
PAGES = ("2026-07-16", "2026-12-16", "2026-01", "2026-07", "2026-12", "2026")
VISITS, MOST_RATIO = 9, 1.5
SUB_METERS, LOADS = ("cooler", "ovens"), ("heater", "fans")


def build(folder, years, closed):
    folder.mkdir()
    meter = '[meters.{}]\nprofile = "eastron-sdm630"\nurl = "tcp://127.0.0.1:1"\nunit = {}'
    tables = [meter.format(name, unit) for unit, name in enumerate(SUB_METERS, 2)]
    tables += [f'[loads.{name}]\nkw = 20\ntopic = "{name}"' for name in LOADS]
    config = load_config(write_config(folder, 'tariff = "LPM"', "\n".join([*tables, "[web]"])))
    start, noise = at(f"{2027 - years}-01-01 00:00"), random.Random(1)
    with Ledger(config.ledger_path) as ledger, ledger.transaction():
        books = AccountBilling(ledger, config.account("main"))
        for source in (books.source, *(Source("meter", name) for name in ("main", *SUB_METERS))):
            size = 10_000 if source.name in SUB_METERS else 50_000
            ledger.intervals.write(
                source,
                (
                    Entry(
                        Interval(each, round(size * (1.5 + math.sin(math.tau * each / DAY) + noise.random())))
                    )
                    for each in range(start, END, QUARTER_HOUR)
                ),
            )
        for each in range(END - 34 * HOUR, start, -7 * DAY):
            ledger.events.write("main", EventRecord(Event(str(each), SHED, each, each + 2 * HOUR)))
        ledger.db.conn.executemany(
            "INSERT INTO actions VALUES (NULL, ?, ?, ?, 'demand would pass the target of 400.0', 0)",
            (
                (each + delay, load, action)
                for each in range(start, END, 4 * HOUR)
                for delay, action in ((0, "shed"), (600, "restore"))
                for load in LOADS
            ),
        )
        for bill in list(books.work_out(start, END)) if closed else ():
            ledger.bills.close("main", bill, bill.end)
    return config


def visitor(config):
    """A new server each time, so that no plan or page is kept. Compiling templates is no cost of a visit."""
    app = PageServer(config, ManualClock(END + HOUR), dict).app
    for name in app.jinja_env.list_templates(filter_func=lambda name: name.startswith("history")):
        app.jinja_env.get_template(name)
    client = app.test_client()
    assert client.get("/history/1990-01-01").status_code == 200
    gc.collect()  # The servers that were thrown away are no cost of the next visit.
    return client


def visit(client, page):
    reply = client.get(f"/history/{page}")
    assert reply.status_code == 200
    assert "held off" in reply.text


def cpu_ms(config, page):
    client = visitor(config)
    began = time.process_time()
    visit(client, page)
    return 1000 * (time.process_time() - began)


def longest_hold_ms(config):
    """The most CPU time that the year's page takes while another thread waits to run."""
    client = visitor(config)
    page = threading.Thread(target=visit, args=(client, "2026"))
    longest, last = 0.0, time.process_time()
    page.start()
    while page.is_alive():
        time.sleep(0.001)
        now = time.process_time()
        longest, last = max(longest, now - last), now
    return 1000 * longest


def peak_mib(config):
    client = visitor(config)
    tracemalloc.start()
    visit(client, "2026")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 2**20


def main():
    met = []
    for closed in (True, False):
        with tempfile.TemporaryDirectory() as folder:
            configs = [build(Path(folder, str(years)), years, closed) for years in (1, 10)]
            print("Closed bills" if closed else "Imported months")
            for page in PAGES:
                turns = [[cpu_ms(config, page) for config in configs] for _ in range(VISITS)]
                one, ten = map(median, zip(*turns, strict=True))
                label = f"{page}: {one:.0f} ms with one year, {ten:.0f} ms with ten, {ten / one:.2f} times"
                met.append(verdict(label, ten <= MOST_RATIO * one))
            hold, memory = longest_hold_ms(configs[1]), peak_mib(configs[1])
            met.append(verdict(f"the year keeps other threads waiting at most {hold:.0f} ms", hold <= 50))
            met.append(verdict(f"the year takes {memory:.1f} MiB at its peak", memory <= 10))
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())
