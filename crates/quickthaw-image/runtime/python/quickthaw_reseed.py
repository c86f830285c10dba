"""Gives each clone of a Python process random numbers of its own. Importing it is enough.

The guest's agent continues every process after a restore, so SIGCONT says when. Container images
get this module too, so it keeps to what any Python 3 has.
"""

import os
import random
import signal
import sys
import weakref

# Generators that took their seed from the system. One that was given a seed keeps its sequence.
_unseeded: "weakref.WeakSet[random.Random]" = weakref.WeakSet()
_seed = random.Random.seed


def _noting_seed(self: random.Random, a: "int | None" = None, version: int = 2) -> None:
    _seed(self, a, version)
    # A subclass may have made itself unhashable.
    if type(self).__hash__ is not None:
        (_unseeded.add if a is None else _unseeded.discard)(self)


def reseed(*_: object) -> None:
    random.seed(int.from_bytes(os.urandom(32), "big"))
    for generator in list(_unseeded):
        _seed(generator, int.from_bytes(os.urandom(32), "big"))
    if "numpy.random" in sys.modules:
        sys.modules["numpy.random"].seed(list(memoryview(os.urandom(32)).cast("I")))
    # OpenSSL keeps a generator of its own in each process.
    if "_ssl" in sys.modules:
        sys.modules["_ssl"].RAND_add(os.urandom(32), 32)


def leave_to_caller() -> None:
    """For a process that knows when it has been restored, which is cheaper than a signal."""
    signal.signal(signal.SIGCONT, signal.SIG_DFL)
    os.register_at_fork(after_in_child=_listen)


def _listen() -> None:
    signal.signal(signal.SIGCONT, reseed)


setattr(random.Random, "seed", _noting_seed)  # noqa: B010
try:
    _listen()
    # Holding this open tells the agent that the process takes care of itself.
    os.open("/run/quickthaw-generation", os.O_RDONLY)
except (OSError, ValueError):
    # A subinterpreter cannot handle signals.
    pass
