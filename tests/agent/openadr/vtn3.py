"""An OpenADR 3 server on loopback, as the specification describes one, and events to put on it."""

import json
import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

SECRET = "s3cret&=+ word"
T0 = int(datetime(2026, 7, 1, 12, tzinfo=UTC).timestamp())


def iso(moment):
    return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%dT%H:%M:%S.000Z")


def event(id, start, values=(1,), each="PT1H", type="SIMPLE", **more):
    """One interval for each value; a list is the sub-intervals of one."""
    return {
        "id": id,
        "objectType": "EVENT",
        "programID": "44",
        "intervalPeriod": {"start": start if isinstance(start, str) else iso(start), "duration": each},
        "intervals": [
            {"id": n, "payloads": [{"type": type, "values": value if isinstance(value, list) else [value]}]}
            for n, value in enumerate(values)
        ],
        **more,
    }


class Vtn3(ThreadingHTTPServer):
    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}/openadr3"
        self.version = "3.1"
        self.secret = SECRET
        self.events = []
        self.programs = {"44": {"id": "44", "programName": "peak"}}
        self.granted = set()
        self.vens = []
        self.today = None
        """If set, only events that start on this UTC day or the next are listed unless dateStart is sent."""
        self.refuses_date_start = False
        self.token_route = "/auth/token"
        self.page_limit = 50
        self.tokens = set()
        self.issued = 0
        self.requests = []
        self.intercept = lambda request: None
        """Sees each request first. It may return (status, body, headers), or True if it has answered."""
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()

    def token(self, form):
        if form != {
            "grant_type": ["client_credentials"],
            "client_id": ["ven"],
            "client_secret": [self.secret],
        }:
            return 400, {"error": "invalid_client", "error_description": f"not {form}"}
        self.issued += 1
        self.tokens.add(token := f"t0ken-{self.issued}")
        return 200, {"access_token": token, "token_type": "Bearer", "expires_in": 600}

    def get(self, route, query, authorization):
        if self.secret and authorization.removeprefix("Bearer ") not in self.tokens:
            return 401, {"title": "Unauthorized", "status": 401, "detail": authorization}
        if route.startswith("/programs/") and (program := self.programs.get(route.split("/")[2])):
            return 200, program
        if route == "/vens" and self.vens:
            return 200, self.vens
        for found in self.events:
            if unquote(route) == f"/events/{found['id']}":
                return 200, found
        if route != "/events":
            return 404, {"title": "Not Found", "status": 404}
        skip, limit = int(query.get("skip", [0])[0]), int(query.get("limit", [50])[0])
        if self.refuses_date_start and "dateStart" in query:
            return 400, {"title": "Bad Request", "status": 400}
        if limit > 50 or (self.version == "3.0" and "targets" in query):
            return 400, {"title": "Bad Request", "status": 400}
        found = [e for e in self.events if e["programID"] in query.get("programID", [e["programID"]])]
        if self.today:
            first = query.get("dateStart", [iso(self.today)[:10]])[0]
            last = "9999" if "dateStart" in query else iso(self.today + 2 * 86400)[:10]
            found = [e for e in found if first <= e["intervalPeriod"]["start"] < last]
        if self.version == "3.1":
            asked = set(query.get("targets", []))
            found = [
                e
                for e in found
                if (asked <= self.granted & set(e.get("targets", [])) if asked else not e.get("targets"))
            ]
        return 200, found[skip : skip + min(limit, self.page_limit)]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._serve(lambda: self.server.get(self.route, self.query, self.headers.get("Authorization", "")))

    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        self._serve(lambda: self.server.token(form) if self.route == self.server.token_route else (501, {}))

    def _serve(self, usual):
        parts = urlsplit(self.path)
        self.route, self.query = parts.path.removeprefix("/openadr3"), parse_qs(parts.query)
        self.server.requests.append(self.route)
        answer = self.server.intercept(self) or usual()
        if answer is True:
            return
        status, body, *headers = answer
        content = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in ({"Content-Length": len(content)} | dict(*headers)).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass
