"""Does whatever a test asks of the daemon's guests, and says who answered."""

import json
import os
import socket
import sys
import time
import zlib

BALLAST = os.urandom(1 << 20) * 24
SEEN = []


def reach(address, port):
    try:
        with socket.create_connection((address, port), timeout=3) as connection:
            return connection.recv(100).decode()
    except OSError as error:
        return type(error).__name__


def handler(event, context):
    if not isinstance(event, dict):
        return event
    if "rawPath" in event:
        return json.loads(event["body"]) if event["rawPath"] == "/return" else event
    SEEN.append(context.aws_request_id)
    if "say" in event:
        print(event["say"])
    if "trace" in event:
        print(os.environ["_X_AMZN_TRACE_ID"])
    time.sleep(event.get("sleep", 0))
    if "fail" in event:
        raise ValueError(event["fail"])
    if "exit" in event:
        os._exit(3)
    if "exit_after" in event:
        # No timer would do, since an idle guest is frozen.
        sys.modules["runtime_client"].next = lambda: os._exit(3)
    client = context.client_context
    return {
        "echo": event.get("echo"),
        "tag": os.environ.get("TAG"),
        "seen": len(SEEN),
        "custom": client and client.custom,
        "sum": zlib.crc32(BALLAST) if "ballast" in event else None,
        "reached": [reach(*target) for target in event.get("reach", [])],
        "resolved": socket.gethostbyname(event["resolve"]) if "resolve" in event else None,
        "padding": "x" * event.get("pad", 0),
    }
