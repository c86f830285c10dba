"""A guest book in SQLite. POST a line to sign it, and GET to read it."""

import os
import sqlite3
from http.server import BaseHTTPRequestHandler, HTTPServer

DATABASE = sqlite3.connect("data/guestbook.db")
DATABASE.execute("CREATE TABLE IF NOT EXISTS entries (line TEXT)")


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        lines = [f"{line}\n" for (line,) in DATABASE.execute("SELECT line FROM entries")]
        self.send_response(200)
        self.send_header("Content-Type", "text/plain; charset=utf-8")
        self.end_headers()
        self.wfile.write("".join(lines).encode())

    def do_POST(self) -> None:
        line = self.rfile.read(int(self.headers["Content-Length"])).decode(errors="replace")
        with DATABASE:
            DATABASE.execute("INSERT INTO entries VALUES (?)", [line])
        self.do_GET()


HTTPServer(("127.0.0.1", int(os.environ["PORT"])), Handler).serve_forever()
