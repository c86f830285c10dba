"""Runs at the start of every Python process in the guest, whichever runtime client it is.

It registers the first after-restore hook, which gives each clone random numbers of its own.
"""

import os
import random
import site
import sys
import weakref
from typing import Any

import snapshot_restore_py

# Generators that took their seed from the system. One that was given a seed keeps its sequence.
_unseeded: weakref.WeakSet[random.Random] = weakref.WeakSet()
_seed = random.Random.seed


def _noting_seed(self: random.Random, a: Any = None, version: int = 2) -> None:
    _seed(self, a, version)
    # A subclass may have made itself unhashable.
    if type(self).__hash__ is not None:
        (_unseeded.add if a is None else _unseeded.discard)(self)


def _reseed() -> None:
    random.seed(int.from_bytes(os.urandom(32)))
    for generator in list(_unseeded):
        _seed(generator, int.from_bytes(os.urandom(32)))
    if numpy_random := sys.modules.get("numpy.random"):
        numpy_random.seed(list(memoryview(os.urandom(32)).cast("I")))
    # OpenSSL keeps a generator of its own in each process.
    if openssl := sys.modules.get("_ssl"):
        openssl.RAND_add(os.urandom(32), 32)


setattr(random.Random, "seed", _noting_seed)  # noqa: B010
snapshot_restore_py.register_after_restore(_reseed)
site.addsitedir("/var/runtime/packages")
