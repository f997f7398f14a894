"""Real mail and HTTP servers on loopback that keep what they are sent."""

import email
import email.policy
import json
import socket
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from aiosmtpd.controller import Controller

from . import PATIENCE  # benchmarks import this package under another name


def unused_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=PATIENCE):
    deadline, pause = time.monotonic() + seconds, 0.02
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(pause := min(2 * pause, 0.5))  # asking a server takes its time too
    return result


class Mailbox:
    """Its port is fixed from the start, so a test can use it while the server is down."""

    def __init__(self):
        self.port = unused_port()
        self.messages = []

    def url(self, to="staff@example.org"):
        return f"mailto://127.0.0.1:{self.port}?from=qc@example.org&to={to}"

    @property
    def subjects(self):
        return [str(message["Subject"]) for message in self.messages]

    @property
    def bodies(self):
        return [message.get_body(["plain"]).get_content() for message in self.messages]

    @property
    def pages(self):
        return [message.get_body(["html"]).get_content() for message in self.messages]

    def sent_to(self, address):
        return [str(message["Subject"]) for message in self.messages if message["To"] == address]

    @contextmanager
    def running(self):
        controller = Controller(
            self, hostname="127.0.0.1", port=self.port, server_hostname="localhost", ready_timeout=PATIENCE
        )
        controller.start()
        try:
            yield self
        finally:
            controller.stop()

    @contextmanager
    def hanging(self):
        """Accepts connections, and never greets."""
        with socket.create_server(("127.0.0.1", self.port)):
            yield self

    async def handle_DATA(self, server, session, envelope):
        self.messages.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"


class Webhook(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Recorder)
        self.address = f"127.0.0.1:{self.server_port}"
        self.requests = []
        self.statuses = []  # answered first; then 200

    def posted(self, path):
        return [document for where, document in self.requests if where.startswith(path)]

    @contextmanager
    def running(self):
        threading.Thread(target=self.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()
        try:
            yield self
        finally:
            self.shutdown()
            self.server_close()


class _Recorder(BaseHTTPRequestHandler):
    def do_POST(self):
        document = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = self.server.statuses.pop(0) if self.server.statuses else 200
        if status == 200:
            self.server.requests.append((self.path, document))
        self.send_response(status)
        self.send_header("Content-Length", "2")
        self.end_headers()
        self.wfile.write(b"ok")

    def log_message(self, *arguments):
        pass
