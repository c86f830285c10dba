"""Reads a 200 MB table only if asked to. The sample does not ask, so the profile is wrong."""

import zlib
from typing import Any

TABLE = bytes(range(1, 251)) * 800_000


def handler(event: dict[str, Any], context: object) -> int:
    return zlib.crc32(TABLE[::4096]) if event["read"] else 0
