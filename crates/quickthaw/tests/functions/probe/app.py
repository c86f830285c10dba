"""Does whatever a test asks of a guest."""

import ctypes
import hashlib
import mmap
import os
import random
import shutil
import signal
import ssl
import struct
import tempfile
import time
import uuid
import zlib

from snapshot_restore_py import register_after_restore, register_before_snapshot

PART = 1 << 20
PARTS = int(os.environ.get("PARTS", "24"))
MEMORY = mmap.mmap(-1, PARTS * PART, flags=mmap.MAP_PRIVATE)
POOL = hashlib.shake_128(b"probe").digest(PART + PARTS)
for part in range(PARTS):
    MEMORY[part * PART : (part + 1) * PART] = POOL[part : part + PART]
    # Pages that are in use and yet zero become holes among the data.
    MEMORY[part * PART + 8192 : part * PART + 16384] = bytes(8192)
EXPECTED = zlib.crc32(MEMORY)

UNSEEDED = random.Random()
SEEDED = random.Random(7)
tempfile.mktemp()
ssl.RAND_bytes(8)
HISTORY = []


def clock_offsets():
    """How far the wall clock is ahead of monotonic and boot time."""
    clocks = [time.CLOCK_MONOTONIC, time.CLOCK_BOOTTIME]
    return [time.time() - time.clock_gettime(clock) for clock in clocks]


STARTED, OFFSETS = time.time(), clock_offsets()


@register_before_snapshot
def before():
    HISTORY.append("before")


@register_after_restore
def after():
    HISTORY.append("after")
    global RESTORED_AT, HOOK_RANDOM
    RESTORED_AT, HOOK_RANDOM = time.time(), random.random()


def checksum(event):
    if "part" in event:
        return zlib.crc32(memoryview(MEMORY)[event["part"] * PART :][:PART])
    fresh = mmap.mmap(-1, 8 * PART, flags=mmap.MAP_PRIVATE)
    fresh[:: mmap.PAGESIZE] = b"\1" * (len(fresh) // mmap.PAGESIZE)
    crc = zlib.crc32(MEMORY)
    return {"crc": crc, "intact": crc == EXPECTED, "fresh": zlib.crc32(fresh)}


def highest_address(event):
    start = ctypes.addressof(ctypes.c_char.from_buffer(MEMORY))
    with open("/proc/self/pagemap", "rb") as pagemap:
        pagemap.seek(start // mmap.PAGESIZE * 8)
        entries = struct.iter_unpack("Q", pagemap.read(len(MEMORY) // mmap.PAGESIZE * 8))
    return max(entry & (1 << 55) - 1 for (entry,) in entries) * mmap.PAGESIZE


def huge_mib(event):
    with open("/proc/self/smaps_rollup") as totals:
        return next(int(line.split()[1]) >> 10 for line in totals if "AnonHugePages" in line)


def reclaimed_pages(event):
    with open("/proc/vmstat") as counters:
        return int(dict(map(str.split, counters))["pgsteal_file"])


def identity(event):
    seen = {"file": os.path.exists("/tmp/mark"), "memory": zlib.crc32(MEMORY[:64])}
    with open("/tmp/mark", "w"):
        MEMORY[:64] = os.urandom(64)
    unique = [os.getrandom(16).hex(), str(uuid.uuid4()), random.random(), UNSEEDED.random()]
    unique += [ssl.RAND_bytes(16).hex(), tempfile.mktemp(), HOOK_RANDOM]
    return {"unique": unique, "same": [seen, SEEDED.random(), HISTORY], "time": RESTORED_AT}


def lag(event):
    """The seconds since the start, and by how many those two have fallen behind in them."""
    lags = [now - then for now, then in zip(clock_offsets(), OFFSETS, strict=True)]
    return [time.time() - STARTED, *lags]


def world(event):
    try:
        open("/var/task/new", "w").close()
    except OSError as error:
        blocked = list(signal.pthread_sigmask(signal.SIG_BLOCK, []))
        return {
            "write": error.strerror,
            "greeting": os.environ["GREETING"],
            "blocked": blocked,
            "large_tmp": shutil.disk_usage("/tmp").free >= 512 * PART,
        }


def fail(event):
    raise ValueError("no \x1b[31mgood")


def exhaust(event):
    hoard = []
    while True:
        hoard.append(b"x" * (16 * PART))


def flood(event):
    for _ in range(event["mib"]):
        print("x" * (PART - 1))


def wait(event):
    print("waiting")
    time.sleep(event["seconds"])
    return checksum({})


def forge(event):
    """Writes to the host on the agent's own descriptor."""
    libc, agent = ctypes.CDLL(None), os.pidfd_open(1)
    for name in sorted(map(int, os.listdir("/proc/1/fd")), reverse=True):
        target, fd = os.readlink(f"/proc/1/fd/{name}"), libc.syscall(438, agent, name, 0)
        family = ctypes.create_string_buffer(64)
        connected = libc.getpeername(fd, family, ctypes.byref(ctypes.c_int(64))) == 0
        if "vport" in target or (connected and family.raw[0] == 40):
            os.write(fd, bytes.fromhex(event["hex"]))
            time.sleep(600)


ACTIONS = {
    "echo": lambda event: event["value"],
    "exit": lambda event: os._exit(3),
    "segfault": lambda event: ctypes.string_at(0),
    "large": lambda event: "x" * event["bytes"],
    "unencodable": lambda event: {1, 2},
    "power-off": lambda event: ctypes.CDLL(None).reboot(0x1234567),
}


def handler(event, context):
    HISTORY.append("event")
    return (ACTIONS.get(event["do"]) or globals()[event["do"]])(event)
