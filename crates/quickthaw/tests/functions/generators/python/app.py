"""Draws from each generator at start-up, and again for each event."""

import os
import random
import secrets
import sqlite3
import ssl
import subprocess
import sys
import tempfile
import threading
import time
import uuid

import cachetools
import numpy
import pooled
import uuid_utils
from awscrt import crypto
from bson import ObjectId
from cryptography.hazmat.primitives.asymmetric import ed25519, x25519

OWN = random.Random()
MODERN = numpy.random.default_rng()
PHILOX = numpy.random.Generator(numpy.random.Philox())
LEGACY = numpy.random.RandomState()
DATABASE = sqlite3.connect(":memory:")
PRIVATE = crypto.ED25519ExportFormat.OPENSSH_B64
CHECKING = pooled.Checking()

GENERATORS = {
    "random": random.random,
    "random.Random": OWN.random,
    "random.gauss": lambda: OWN.gauss(0, 1),
    "secrets": secrets.token_hex,
    "uuid4": uuid.uuid4,
    "tempfile": tempfile.mktemp,
    "ssl": lambda: ssl.RAND_bytes(16),
    "sqlite": lambda: DATABASE.execute("select hex(randomblob(16))").fetchone(),
    "numpy global": numpy.random.standard_normal,
    "numpy default_rng": MODERN.random,
    "numpy spawn": lambda: MODERN.spawn(1)[0].random(),
    "numpy Philox": PHILOX.random,
    "numpy RandomState": LEGACY.standard_normal,
    "cryptography Ed25519": lambda: ed25519.Ed25519PrivateKey.generate().private_bytes_raw(),
    "cryptography X25519": lambda: x25519.X25519PrivateKey.generate().private_bytes_raw(),
    "awscrt": lambda: crypto.ED25519.new_generate().export_public_key(PRIVATE),
    # Without its time and its counter.
    "ObjectId": lambda: str(ObjectId())[8:18],
    "uuid-utils": uuid_utils.uuid4,
    "a check of the pid": CHECKING.draw,
    "a handler for fork": pooled.draw,
}


def draw():
    return {name: repr(generator()) for name, generator in GENERATORS.items()}


draw()
SEEDED = [random.Random(7), numpy.random.default_rng(2**100), numpy.random.RandomState(7)]
CHILD = subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE)
TOKENS = cachetools.TTLCache(1, ttl=3600)
TOKENS["token"] = 1

in_thread = []
has_slept = threading.Event()


def draw_when_woken():
    """A month later, this wakes at the very moment of the restore."""
    time.sleep(86400)
    in_thread.extend([random.random(), MODERN.random()])
    has_slept.set()


SLEEPER = threading.Thread(target=draw_when_woken, daemon=True)
SLEEPER.start()


def is_lowered(thread):
    with open(f"/proc/self/task/{thread.native_id}/cgroup") as cgroup:
        return "sleepers" in cgroup.read()


def handler(event, context):
    if event.get("is_late"):
        has_slept.wait(60)
        return {"in a thread": in_thread[0], "numpy in a thread": in_thread[1]}
    if event.get("priorities"):
        at_first = is_lowered(SLEEPER), is_lowered(threading.current_thread())
        time.sleep(3)
        return [*at_first, is_lowered(SLEEPER)]
    if event.get("same"):
        os.kill(os.getpid(), 0)
        return {
            "seeded": [generator.random() for generator in SEEDED],
            "knows its pid": os.getpid() - int(os.readlink("/proc/self")) == 0,
            "has its child": CHILD.poll() is None,
            "has its token": "token" in TOKENS,
        }
    return draw()
