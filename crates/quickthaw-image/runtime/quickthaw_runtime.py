"""The built-in Lambda runtime client for Python handlers.

Unlike AWS's client it can serve warm-up events before the snapshot. It speaks HTTP by hand over a
Unix socket, because a restored guest pays for every page that it touches.
"""

import gc
import importlib
import io
import json
import logging
import os
import socket
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any, NoReturn

import snapshot_restore_py

Handler = Callable[[Any, "Context"], Any]


class Api:
    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.connect(os.environ["QUICKTHAW_RUNTIME_SOCKET"])

    def call(self, method: bytes, path: bytes, body: bytes = b"") -> tuple[dict[str, str], bytes]:
        sys.stdout.flush()
        sys.stderr.flush()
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


class Fields:
    """A JSON object whose missing attributes read as None, as in AWS's context objects."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> None:
        return None


class Context:
    function_name = os.environ["AWS_LAMBDA_FUNCTION_NAME"]
    function_version = os.environ["AWS_LAMBDA_FUNCTION_VERSION"]
    memory_limit_in_mb = os.environ["AWS_LAMBDA_FUNCTION_MEMORY_SIZE"]
    log_group_name = os.environ["AWS_LAMBDA_LOG_GROUP_NAME"]
    log_stream_name = os.environ["AWS_LAMBDA_LOG_STREAM_NAME"]
    identity = Fields({})
    tenant_id = None

    def __init__(self, headers: dict[str, str]) -> None:
        self._headers = headers
        self.aws_request_id = headers["Lambda-Runtime-Aws-Request-Id"]
        self.invoked_function_arn = headers["Lambda-Runtime-Invoked-Function-Arn"]

    @property
    def client_context(self) -> Fields | None:
        text = self._headers.get("Lambda-Runtime-Client-Context")
        if text is None:
            return None
        values = json.loads(text)
        return Fields({**values, "client": values.get("client") and Fields(values["client"])})

    def get_remaining_time_in_millis(self) -> int:
        return max(0, int(self._headers["Lambda-Runtime-Deadline-Ms"]) - time.time_ns() // 10**6)

    def log(self, message: object) -> None:
        sys.stdout.write(str(message))


def describe(error: BaseException, error_type: str | None = None, prefix: str = "") -> bytes:
    """Logs `error`, and returns it as Lambda's error document."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename != __file__ and "importlib" not in frame.filename
    ]
    trace = traceback.format_list(frames)
    heading = ["Traceback (most recent call last):\n"] if trace else []
    sys.stderr.write("".join(heading + trace + traceback.format_exception_only(error)))
    document = {
        "errorMessage": f"{prefix}{error}",
        "errorType": error_type or type(error).__name__,
        "stackTrace": trace,
    }
    return json.dumps(document).encode()


def give_up(api: Api, path: bytes, document: bytes) -> NoReturn:
    api.call(b"POST", path, document)
    sys.exit(1)


def load_handler(api: Api) -> Handler:
    module_name, _, name = os.environ["_HANDLER"].rpartition(".")
    try:
        module = importlib.import_module(module_name.replace("/", "."))
    except Exception as error:
        error_type = "Runtime.ImportModuleError" if isinstance(error, ImportError) else None
        error_type = "Runtime.UserCodeSyntaxError" if isinstance(error, SyntaxError) else error_type
        give_up(api, b"init/error", describe(error, error_type, f"cannot import {module_name}: "))
    try:
        handler: Handler = getattr(module, name)
    except AttributeError as error:
        give_up(api, b"init/error", describe(error, "Runtime.HandlerNotFound"))
    return handler


def pass_through_snapshot(api: Api) -> None:
    try:
        for hook, args, kwargs in reversed(snapshot_restore_py.get_before_snapshot()):
            hook(*args, **kwargs)
    except Exception as error:
        # The process may hold the state of a VM, so it lives on, and reopens what was closed.
        api.call(b"POST", b"snapshot/error", describe(error, "Runtime.BeforeSnapshotError"))
    else:
        # Later collections then skip these objects, and do not fault all of them in.
        gc.collect()
        gc.freeze()
        api.call(b"GET", b"restore/next")
    try:
        for hook, args, kwargs in snapshot_restore_py.get_after_restore():
            hook(*args, **kwargs)
    except Exception as error:
        give_up(api, b"restore/error", describe(error, "Runtime.AfterRestoreError"))


def as_number(value: object) -> float:
    """Lambda lets handlers return decimals."""
    decimal = sys.modules.get("decimal")
    if decimal and isinstance(value, decimal.Decimal):
        return float(value)
    raise TypeError(f"Object of type {type(value).__name__} is not JSON serializable")


ENCODER = json.JSONEncoder(default=as_number, allow_nan=False)


def answer(handler: Handler, context: Context, event: bytes) -> tuple[bytes, bytes]:
    try:
        result = handler(json.loads(event), context)
    except Exception as error:
        return b"error", describe(error)
    try:
        return b"response", result if isinstance(result, bytes) else ENCODER.encode(result).encode()
    except Exception as error:
        return b"error", describe(error, "Runtime.MarshalError", "cannot encode the result: ")


def main() -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)
    logging.basicConfig(format="[%(levelname)s] %(message)s", stream=sys.stdout)
    api = Api()
    handler = load_handler(api)
    while True:
        headers, event = api.call(b"GET", b"invocation/next")
        if "Quickthaw-Snapshot" in headers:
            pass_through_snapshot(api)
            continue
        context = Context(headers)
        kind, body = answer(handler, context, event)
        api.call(b"POST", b"invocation/%b/%b" % (context.aws_request_id.encode(), kind), body)


if __name__ == "__main__":
    main()
