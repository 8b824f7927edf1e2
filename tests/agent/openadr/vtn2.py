"""openleadr's own OpenADR 2.0b server, on loopback."""

import asyncio
import threading
from datetime import UTC, datetime, timedelta

from tests.agent.openadr.rig import PATIENCE
from tests.needs import free_port, missing

try:
    from aiohttp import web
    from openleadr import OpenADRServer, objects
except ImportError:
    missing("openleadr")

VEN = "ven-1"


class Vtn2:
    def __init__(self, fingerprint=None, **options):
        self.opts = []
        self.names = []
        self.requests = []
        self.known = False
        self.intercept = lambda body: None
        """May return a response to send in place of the server's."""
        self.rewrite = lambda xml: xml
        port = free_port()
        self.url = f"{'https' if fingerprint else 'http'}://127.0.0.1:{port}/OpenADR2/Simple/2.0b"

        def lookup(ven_id):
            return (
                {"ven_id": VEN, "registration_id": "reg-1", "fingerprint": fingerprint}
                if self.known
                else None
            )

        @web.middleware
        async def watch(request, handler):
            self.requests.append(body := await request.text())
            if (response := self.intercept(body)) is None:
                response = await handler(request)
                response.text = self.rewrite(response.text or "")
            return response

        self.server = OpenADRServer("VTN", http_port=port, ven_lookup=lookup, **options)
        self.server.app.middlewares.append(watch)
        self.server.add_handler("on_create_party_registration", self._register)
        events = self.server.services["event_service"]
        created = events.handlers["oadrCreatedEvent"]

        def record(payload):
            self.opts += [(str(r["event_id"]), r["opt_type"]) for r in payload["event_responses"]]
            return created(payload)

        events.handlers["oadrCreatedEvent"] = record
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        asyncio.run_coroutine_threadsafe(self.server.run(), self._loop).result(PATIENCE)

    def close(self):
        asyncio.run_coroutine_threadsafe(self.server.stop(), self._loop).result(PATIENCE)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _register(self, payload):
        self.names.append(payload["ven_name"])
        self.known = payload["ven_name"] != "stranger"
        return self.known and (VEN, "reg-1")

    def add(self, id, start, values=(1,), signal=None, targets=None, response="always", **descriptor):
        hour, begin = timedelta(hours=1), datetime.fromtimestamp(start, UTC)
        intervals = [objects.Interval(begin + n * hour, hour, value) for n, value in enumerate(values)]
        signal = {"signal_name": "SIMPLE", "signal_type": "level", "signal_id": "s"} | (signal or {})
        usual = {"modification_number": 0, "market_context": "oadr://peak", "event_status": "far"}
        event = objects.Event(
            objects.EventDescriptor(event_id=id, **usual | descriptor),
            [objects.EventSignal(intervals, **signal)],
            targets=targets or [{"ven_id": VEN}],
            response_required=response,
        )
        self.server.add_raw_event(VEN, event)
        return event
