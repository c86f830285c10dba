"""Builds a 200 MB table at start-up, and reads one column of it for each event.

The table is one block of bytes. Reading it writes no reference counts, so clones share its pages.
"""

import hashlib
import zlib
from typing import Any

ROW_BYTES = 4096
ROWS = 200_000_000 // ROW_BYTES


def build_table() -> bytearray:
    pool = hashlib.shake_128(b"table").digest(ROWS + ROW_BYTES)
    table = bytearray(ROWS * ROW_BYTES)
    for row in range(ROWS):
        table[row * ROW_BYTES : (row + 1) * ROW_BYTES] = pool[row : row + ROW_BYTES]
    return table


TABLE = build_table()


def handler(event: dict[str, Any], context: object) -> dict[str, int]:
    column = TABLE[event.get("column", 0) % ROW_BYTES :: ROW_BYTES]
    return {"rows": len(column), "crc32": zlib.crc32(column)}
