"""A server that keeps numbers: in SQLite, and in a file beside its code that it never syncs."""

import json
import os
import signal
import socket
import sqlite3
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Lock

DATA = Path(os.environ.get("DATA", "/opt/data"))
# Only a guest's memory has these.
RUN = os.urandom(8).hex()
UNWRITTEN = []

LOCK = Lock()
DATABASE = sqlite3.connect(DATA / "numbers.db", check_same_thread=False)
DATABASE.execute("CREATE TABLE IF NOT EXISTS numbers (number INTEGER PRIMARY KEY)")


def append(path, words):
    with open(path, "a") as file:
        # The line break comes first, since a crash may have cut the last word short.
        file.writelines(f"\n{word}" for word in words)


def words(path):
    return Path(path).read_text().replace("\0", " ").split() if Path(path).exists() else []


def stop(*_):
    print("GOT SIGTERM")
    time.sleep(0.3)
    if UNWRITTEN:
        append(DATA / "flushed", UNWRITTEN)
    print("FLUSHED")
    os._exit(0)


def add(number):
    with LOCK, DATABASE:
        DATABASE.execute("INSERT OR IGNORE INTO numbers VALUES (?)", [int(number)])
    append("numbers.txt", [number])


def numbers(_):
    with LOCK:
        return {
            "database": [row[0] for row in DATABASE.execute("SELECT number FROM numbers")],
            "file": sorted(set(map(int, words("numbers.txt")))),
            "integrity": DATABASE.execute("PRAGMA integrity_check").fetchone()[0],
        }


def fill(mib):
    with open(DATA / "ballast", "wb") as file:
        file.truncate()
        if int(mib):
            os.posix_fallocate(file.fileno(), 0, int(mib) << 20)


ACTIONS = {
    "": lambda _: {"run": RUN, "code": words("code"), "flushed": words(DATA / "flushed")},
    "add": add,
    "numbers": numbers,
    "remember": UNWRITTEN.append,
    "read": lambda path: words(f"/{path}"),
    "write": lambda path: append(f"/{path}", ["written"]),
    "fill": fill,
    "reach": lambda host: socket.create_connection((host, 7000), timeout=5).recv(99).decode(),
    "sleep": lambda seconds: time.sleep(float(seconds)) or RUN,
    "exit": lambda _: os._exit(3),
    "deafen": lambda _: DEAF.append(True),
}
DEAF = []


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    wbufsize = -1

    def do_GET(self):
        action, _, argument = self.path[1:].partition("/")
        try:
            status, result = 200, ACTIONS[action](argument)
        except (OSError, sqlite3.Error) as error:
            print(error)
            status, result = 500, str(error)
        body = json.dumps(result).encode()
        self.send_response(status)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def log_message(self, *_):
        pass


signal.signal(signal.SIGTERM, lambda *_: DEAF or stop())
ThreadingHTTPServer.request_queue_size = 128
ThreadingHTTPServer(("127.0.0.1", int(os.environ["PORT"])), Handler).serve_forever()
