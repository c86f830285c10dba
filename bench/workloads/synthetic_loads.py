"""The workloads that only greet, read memory or allocate it."""

import random
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from workload import PAGES_PER_MIB, Event, Workload

# Its length is a prime, so that neighbouring pages of the list differ.
PATTERN = random.Random(0).randbytes(65521)
ITEM_BYTES, ITEMS_PER_PAGE = 8, 512


def list_reader(name: str, list_mib: int, memory_mib: int) -> Workload:
    repeats = (list_mib << 20) // (len(PATTERN) * ITEM_BYTES)

    def add_data(folder: Path, cache: Path) -> None:
        (folder / "pattern").write_bytes(PATTERN)
        (folder / "repeats").write_text(str(repeats))

    def expect(event: Event, cache: Path) -> dict[str, Any]:
        places = range(event["first"], len(PATTERN) * repeats, ITEMS_PER_PAGE)
        items = bytes(PATTERN[place % len(PATTERN)] for place in places)
        return {"pages": len(items), "crc32": zlib.crc32(items)}

    return Workload(
        name,
        lambda wanted: {"first": wanted.seed % ITEMS_PER_PAGE},
        expect,
        memory_mib,
        add_data=add_data,
        source="read-list",
    )


def expect_mmap(event: Event, cache: Path) -> dict[str, Any]:
    pages = event["mib"] * PAGES_PER_MIB
    return {"pages": pages, "crc32": zlib.crc32(random.Random(event["seed"]).randbytes(pages))}


HELLO_WORLD = Workload(
    "hello-world",
    lambda wanted: {"name": wanted.which},
    lambda event, cache: {"greeting": "Hello, " + event["name"] + "!"},
)
HELLO_NODE = replace(HELLO_WORLD, name="hello-node")
READ_LIST = list_reader("read-list", list_mib=512, memory_mib=1024)
MMAP = Workload(
    "mmap",
    lambda wanted: {"mib": 512, "seed": wanted.seed, "populate": wanted.emulated},
    expect_mmap,
    1024,
    shrunk="one call, not a fault, allocates the pages",
)


def expect_unexpected(event: Event, cache: Path) -> dict[str, Any]:
    items = bytes(place % 250 + 1 for place in range(0, 200_000_000, 4096))
    return {"crc32": zlib.crc32(items) if event["read"] else 0}


UNEXPECTED = Workload("unexpected", lambda wanted: {"read": wanted.which == "b"}, expect_unexpected)
