"""A stand-in for Home Assistant's Supervisor, on loopback: its MQTT service and its proxy to the core."""

import json
import select
import socket
import threading
from contextlib import suppress
from socketserver import BaseRequestHandler, ThreadingTCPServer
from urllib.parse import urlsplit

import yaml

from tests.needs import ROOT

APP = yaml.safe_load((ROOT / "container/ha-app/app.yaml").read_text())


def save_options(folder, **changed):
    """As the Supervisor does: the form's defaults, and what the user changed."""
    assert changed.keys() <= APP["schema"].keys()
    (folder / "options.json").write_text(json.dumps(APP["options"] | changed))


class StandInSupervisor(ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, home_assistant):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.home_assistant, self.token = home_assistant, home_assistant.token
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.broker = None
        threading.Thread(target=self.serve_forever, args=(0.01,)).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def offer_broker(self, port, **login):
        self.broker = {"host": "127.0.0.1", "port": port, "ssl": False, "protocol": "3.1.1", **login}


class _Connection(BaseRequestHandler):
    def handle(self):
        head = self.request.recv(1 << 16)
        if head.startswith((b"GET /core/websocket ", b"GET /core/api/websocket ")):
            with suppress(OSError):
                self._pass_on(head)
        elif not head.startswith(b"GET /services/mqtt "):
            self._reply(404, {})
        elif f"Authorization: Bearer {self.server.token}\r\n".encode() not in head:
            self._reply(401, {})
        elif self.server.broker is None:
            self._reply(400, {"result": "error", "message": "Service not enabled"})
        else:
            self._reply(200, {"result": "ok", "data": self.server.broker})

    def _reply(self, status, body):
        self.request.sendall(f"HTTP/1.0 {status} -\r\n\r\n{json.dumps(body)}".encode())

    def _pass_on(self, head):
        with socket.create_connection(("127.0.0.1", urlsplit(self.server.home_assistant.url).port)) as core:
            core.sendall(head)
            other_end = {core: self.request, self.request: core}
            while True:
                ready = select.select(other_end, [], [])[0][0]
                if not (data := ready.recv(1 << 16)):
                    return
                other_end[ready].sendall(data)
