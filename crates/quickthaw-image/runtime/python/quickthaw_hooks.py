"""Runs the snapshot hooks of a server's process, on a thread of their own."""

import os
import socket
import threading
import traceback
from collections.abc import Iterable
from typing import Any

_ADDRESS, _, _PREFIX = os.environ["QUICKTHAW_HOOKS"].removeprefix("http://").partition("/")


class _Agent:
    def __init__(self) -> None:
        host, _, port = _ADDRESS.partition(":")
        self.socket = socket.socket()
        self.socket.settimeout(None)
        self.socket.connect((host, int(port)))

    def ask(self, request: str, body: bytes = b"") -> None:
        method, path = request.split()
        head = f"{method} /{_PREFIX}/{path} HTTP/1.1\r\nContent-Length: {len(body)}\r\n\r\n"
        self.socket.sendall(head.encode() + body)

    def wait(self) -> None:
        # Each answer is short, and written at once.
        if not self.socket.recv(4096):
            raise SystemExit

    def run(self, hooks: Iterable[Any]) -> None:
        try:
            for hook, args, kwargs in hooks:
                hook(*args, **kwargs)
        except Exception as error:
            traceback.print_exc()
            self.ask("POST error", repr(error).encode(errors="backslashreplace"))
            self.wait()


_agent: "_Agent | None" = None


def start(before: list[Any], after: list[Any]) -> None:
    """The guest's agent knows of this process when the call returns, and of each that it forks."""
    _attend(before, after)
    os.register_at_fork(after_in_child=lambda: _attend(before, after))


def _attend(before: list[Any], after: list[Any]) -> None:
    global _agent
    if _agent:
        _agent.socket.close()
    _agent = _Agent()
    _agent.ask("GET snapshot")
    threading.Thread(target=_go_round, args=(_agent, before, after), daemon=True).start()


def _go_round(agent: _Agent, before: list[Any], after: list[Any]) -> None:
    while True:
        agent.wait()
        agent.run(reversed(before))
        agent.ask("GET restore")
        agent.wait()
        agent.run(after)
        agent.ask("GET snapshot")
