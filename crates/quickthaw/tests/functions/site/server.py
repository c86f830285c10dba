"""A server that behaves as well or as badly as the path says."""

import base64
import hashlib
import json
import os
import random
import signal
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote_to_bytes

from snapshot_restore_py import register_after_restore, register_before_snapshot

HOOKS = []
register_before_snapshot(HOOKS.append, "before")
register_after_restore(lambda: HOOKS.append(random.random()))
READY_AT = time.monotonic() + 1
SEEN = []


def stop(*_):
    print("GOT SIGTERM", flush=True)
    time.sleep(0.2)
    print("FLUSHED")
    os._exit(0)


signal.signal(signal.SIGTERM, stop)


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def __getattr__(self, name):
        if not name.startswith("do_"):
            raise AttributeError(name)
        _, action, self.argument = [*self.path.split("/", 2), "", ""][:3]
        return getattr(self, f"on_{action}", self.describe)

    def log_message(self, *_):
        pass

    def begin(self, status, *headers):
        self.send_response(status)
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()

    def pieces(self):
        if self.headers["Transfer-Encoding"]:
            while size := int(self.rfile.readline(), 16):
                yield self.rfile.read(size + 2)[:-2]
            self.rfile.readline()
        else:
            yield self.rfile.read(int(self.headers["Content-Length"] or 0))

    def describe(self):
        if time.monotonic() < READY_AT:
            return self.begin(503, ("Content-Length", 0))
        SEEN.append(self.path)
        described = {
            "line": self.requestline,
            "headers": self.headers.items(),
            "digest": hashlib.sha256(b"".join(self.pieces())).hexdigest(),
            "hooks": HOOKS,
            "first": SEEN[0],
            "tag": os.environ.get("TAG"),
            "connection": self.client_address[1],
        }
        body = json.dumps(described).encode()
        self.begin(200, ("Content-Length", len(body)))
        self.wfile.write(body)

    def on_sleep(self):
        print("sleeping", flush=True)
        time.sleep(float(self.argument))
        self.describe()

    def on_write(self):
        with open(f"/{self.argument}", "w"):
            self.begin(204)

    def on_nothing(self):
        self.begin(204)

    def on_raw(self):
        self.wfile.write(unquote_to_bytes(self.argument))
        self.close_connection = True

    def on_die(self):
        self.wfile.write(unquote_to_bytes(self.argument))
        os._exit(7)

    def on_duplex(self):
        self.begin(200, ("Content-Type", "text/event-stream"), ("Transfer-Encoding", "chunked"))
        for piece in self.pieces():
            self.wfile.write(b"%x\r\n%s\r\n" % (len(piece), piece.upper()))
        self.wfile.write(b"0\r\n\r\n")

    def on_zeros(self):
        self.begin(200, ("Content-Length", int(self.argument) << 20))
        try:
            for _ in range(int(self.argument)):
                self.wfile.write(bytes(1 << 20))
        except OSError:
            print("the client has left", flush=True)

    def on_socket(self):
        key = self.headers["Sec-WebSocket-Key"] + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
        accept = base64.b64encode(hashlib.sha1(key.encode()).digest()).decode()
        upgrade = [("Connection", "Upgrade"), ("Upgrade", "websocket")]
        self.begin(101, *upgrade, ("Sec-WebSocket-Accept", accept))
        while head := self.rfile.read(6):
            masked = self.rfile.read(head[1] & 127)
            text = bytes(byte ^ head[2 + index % 4] for index, byte in enumerate(masked))
            self.wfile.write(bytes([head[0], len(text)]) + text)
        self.close_connection = True


ThreadingHTTPServer.request_queue_size = 128
ThreadingHTTPServer(("127.0.0.1", int(os.environ["PORT"])), Handler).serve_forever()
