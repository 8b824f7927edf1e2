import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest


@pytest.fixture
def ntfy(tmp_path):
    """A server that keeps each POST. It answers with `status`, or never while that is None."""
    state = SimpleNamespace(posts=[], status=200, url_file=tmp_path / "ntfy-url")
    over = threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            text = self.rfile.read(int(self.headers["Content-Length"])).decode()
            status = state.status
            state.posts.append(
                SimpleNamespace(path=self.path, headers=self.headers, text=text, status=status)
            )
            if status is None:
                over.wait()
                return
            self.send_response(status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        state.host = f"127.0.0.1:{server.server_port}"
        state.url_file.touch(0o600)
        state.url_file.write_text(f"http://{state.host}/secret-topic\n")
        yield state
        over.set()
        server.shutdown()
