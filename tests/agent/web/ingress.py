"""A stand-in for Home Assistant's ingress: a page with a frame, and a proxy under a path of that site."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.agent.web.served import fetch

PEER = "127.0.0.2"
PREFIX = "/api/hassio_ingress/abc123/"
FRAME = f'<link rel="icon" href="data:,"><iframe src="{PREFIX}" width="900" height="700"></iframe>'


@contextmanager
def ingress_proxy(port):
    """Gives the site's URL. Requests reach the page on `port` from PEER, under a name it does not know."""

    class Proxy(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path.startswith(PREFIX):
                host = {"Host": "home.example.com:8123", "X-Forwarded-Host": self.headers["Host"]}
                sent = dict(self.headers) | host | {"X-Ingress-Path": PREFIX.rstrip("/")}
                body = self.rfile.read(int(sent.get("Content-Length", 0))) or None
                status, headers, text = fetch(
                    port, self.path[len(PREFIX) - 1 :], self.command, PEER, body, **sent
                )
                headers.replace_header("Referrer-Policy", "no-referrer")  # as Home Assistant does
            else:
                status, headers, text = 200 if self.path == "/" else 404, {"Content-Type": "text/html"}, FRAME
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(text.encode())

        def do_POST(self):
            self.do_GET()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
