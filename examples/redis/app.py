"""Compresses one Redis value into another. Only the keys travel in the event."""

import os
import zlib
from typing import Any

import redis
from snapshot_restore_py import register_before_snapshot

STORE = redis.Redis.from_url(os.environ["REDIS_URL"], socket_connect_timeout=5)

# Clones cannot share one TCP connection, so each opens its own.
register_before_snapshot(STORE.connection_pool.disconnect)


def handler(event: dict[str, Any], context: object) -> dict[str, int]:
    plain = STORE.get(event["input"]) or b""
    packed = zlib.compress(plain)
    STORE.set(event["output"], packed)
    return {"input_bytes": len(plain), "output_bytes": len(packed)}
