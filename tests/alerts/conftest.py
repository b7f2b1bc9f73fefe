import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = self.server.statuses.get(self.path, self.server.status_of(body))
        self.server.tried.append(self.path)
        self.server.before_reply(self.path)
        if status == 200:
            self.server.received.append((self.path, body))
        self.reply(status, b"ok" if status == 200 else json.dumps({"description": f"down at {self.path}"}).encode())

    def do_GET(self):
        self.reply(200, b"a login page")

    def reply(self, status, body):
        self.send_response(status)
        self.send_header("Location", "/login")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass


@pytest.fixture
def inbox():
    """A webhook, Telegram and Slack on loopback. It answers with `status`, or with `statuses[path]`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.status, server.statuses, server.tried, server.received = 200, {}, [], []
        server.status_of = lambda body: server.status
        server.before_reply = lambda path: None
        server.host = f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()
