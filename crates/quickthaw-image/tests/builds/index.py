"""A package index and proxy on loopback: index.py DIRECTORY LOG [PEM]. It prints its port."""

import http.server
import os
import ssl
import sys
import urllib.parse


class Handler(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        logins = [self.headers.get(name) for name in ["Authorization", "Proxy-Authorization"]]
        with open(sys.argv[2], "a") as log:
            print(self.path, *logins, file=log)
        self.path = urllib.parse.urlsplit(self.path).path
        # No answer makes pip print what it asked for.
        if "hangs-up" not in self.path:
            super().do_GET()

    def end_headers(self):
        self.send_header("Cache-Control", "max-age=3600")
        super().end_headers()

    def log_message(self, *_):
        pass


os.chdir(sys.argv[1])
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
if len(sys.argv) > 3:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(sys.argv[3])
    server.socket = context.wrap_socket(server.socket, server_side=True)
print(server.server_port, flush=True)
server.serve_forever()
