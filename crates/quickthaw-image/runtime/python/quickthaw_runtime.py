"""The built-in runtime for Python handlers: AWS's own client, over a transport of ours.

The transport takes the place of the client's native module. It lets the client serve warm-up events
before the snapshot, and speaks HTTP by hand over a Unix socket, because a restored guest pays for
every page that it touches.
"""

import gc
import importlib
import os
import site
import socket
import sys
from typing import Any, NoReturn

# `sitecustomize` has imported it, unless the function or a layer brings one of its own.
import quickthaw_reseed  # noqa: F401
import snapshot_restore_py

Headers = dict[str, Any]

# Where Lambda looks for modules, in its order, with the installed requirements after the function.
MODULE_PATH = [
    "/var/task",
    "/var/runtime/packages",
    "/opt/python/lib/python{}.{}/site-packages".format(*sys.version_info),
    "/opt/python",
]


class Connection:
    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.connect(os.environ["QUICKTHAW_RUNTIME_SOCKET"])

    def call(self, method: bytes, path: bytes, body: bytes = b"") -> tuple[Headers, bytes]:
        self._socket.sendall(
            b"%b /2018-06-01/runtime/%b HTTP/1.1\r\nQuickthaw-Snapshot: on-request\r\n"
            b"Content-Length: %d\r\n\r\n%b" % (method, path, len(body), body)
        )
        received = self._receive(2048)
        while b"\r\n\r\n" not in received:
            received += self._receive(2048)
        head, _, start = received.partition(b"\r\n\r\n")
        headers = dict([line.split(": ", 1) for line in head.decode().split("\r\n")[1:]])
        parts, missing = [start], int(headers["Content-Length"]) - len(start)
        while missing:
            parts.append(self._receive(missing))
            missing -= len(parts[-1])
        return headers, b"".join(parts)

    def _receive(self, most: int) -> bytes:
        return self._socket.recv(most, socket.MSG_WAITALL if most > 2048 else 0) or sys.exit(1)


class Transport:
    """Has the functions of the client's module `runtime_client`."""

    def __init__(self) -> None:
        self._api = Connection()
        self._owes_hooks = os.environ["AWS_LAMBDA_INITIALIZATION_TYPE"] == "snap-start"

    def initialize_client(self, user_agent: str) -> None:
        pass

    def next(self) -> tuple[bytes, Headers]:
        while True:
            headers, event = self._api.call(b"GET", b"invocation/next")
            if "Quickthaw-Snapshot" in headers:
                self._pass_through_snapshot()
                continue
            headers["Lambda-Runtime-Deadline-Ms"] = int(headers["Lambda-Runtime-Deadline-Ms"])
            if "Quickthaw-Rehearsal" in headers:
                rehearse(headers, event)
                continue
            if self._owes_hooks:
                # On Lambda no event comes before the hooks, so neither does one of the warm-up.
                self._run_before_hooks(b"init/error") or sys.exit(1)
                self._run_after_hooks()
            return event, headers

    def post_invocation_result(self, request_id: str, result: bytes, *_: object) -> None:
        self._api.call(b"POST", b"invocation/%b/response" % request_id.encode(), result)

    def post_error(self, request_id: str, document: str, *_: object) -> None:
        self._api.call(b"POST", b"invocation/%b/error" % request_id.encode(), encode(document))

    def _pass_through_snapshot(self) -> None:
        # After a failure the process lives on, since it may hold the state of a VM.
        if self._run_before_hooks(b"snapshot/error"):
            # Later collections then skip these objects, and do not fault all of them in.
            gc.collect()
            gc.freeze()
            self._api.call(b"GET", b"restore/next")
        self._run_after_hooks()

    def _run_before_hooks(self, error_path: bytes) -> bool:
        try:
            for hook, args, kwargs in reversed(snapshot_restore_py.get_before_snapshot()):
                hook(*args, **kwargs)
        except Exception:
            self._report(error_path, "Runtime.BeforeSnapshotError")
            return False
        return True

    def _run_after_hooks(self) -> None:
        self._owes_hooks = False
        try:
            for hook, args, kwargs in snapshot_restore_py.get_after_restore():
                hook(*args, **kwargs)
        except Exception:
            self._report(b"restore/error", "Runtime.AfterRestoreError")
            sys.exit(1)

    def _report(self, path: bytes, error_type: str) -> None:
        document = bootstrap.build_fault_result(sys.exc_info(), None)
        bootstrap.log_error(document, LogSink())
        self._api.call(
            b"POST", path, encode(bootstrap.to_json(document | {"errorType": error_type}))
        )


class LogSink:
    """Ends each entry with a newline, since Lambda keeps entries apart whatever their format."""

    def __enter__(self) -> "LogSink":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def log(self, msg: str, frame_type: object = None) -> None:
        LOG.write(encode(msg if msg.endswith("\n") else msg + "\n"))
        LOG.flush()

    def log_error(self, message_lines: list[str]) -> None:
        self.log("\n".join(message_lines))


def encode(text: str) -> bytes:
    """A lone surrogate becomes the escape that JSON has for it."""
    return text.encode(errors="backslashreplace")


def rehearse(headers: Headers, event: bytes) -> None:
    bootstrap.update_xray_env_variable(headers["Lambda-Runtime-Trace-Id"])
    unpatched_handle_event_request(
        client,
        lambda event, context: {"event": event, "id": context.aws_request_id},
        headers["Lambda-Runtime-Aws-Request-Id"],
        event,
        headers["Content-Type"],
        None,
        None,
        headers["Lambda-Runtime-Invoked-Function-Arn"],
        headers["Lambda-Runtime-Deadline-Ms"],
        None,
        LogSink(),
    )


def main() -> NoReturn:
    # Only now, so that no file of the function can take the place of one that the client needs.
    sys.path[:0] = MODULE_PATH
    for directory in filter(os.path.isdir, MODULE_PATH):
        site.addsitedir(directory)
    os.environ["PYTHONPATH"] = ":".join([os.environ.get("PYTHONPATH", ""), *MODULE_PATH])
    bootstrap.create_log_sink = LogSink
    bootstrap.on_init_complete = lambda *_: None
    bootstrap.run(os.environ["_HANDLER"], client)
    sys.exit(1)


LOG = open(os.dup(1), "wb")
sys.modules["runtime_client"] = Transport()  # type: ignore[assignment]
# Monitoring libraries look for the client under this name, and patch it.
bootstrap: Any = importlib.import_module("awslambdaric.bootstrap")
client = bootstrap.LambdaRuntimeClient(os.environ["AWS_LAMBDA_RUNTIME_API"])
unpatched_handle_event_request = bootstrap.handle_event_request

if __name__ == "__main__":
    main()
