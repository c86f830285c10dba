"""Gives each clone of a Python process random numbers of its own. Importing it is enough.

The guest's agent continues every process after a restore, so SIGCONT says when. Container images
get this module too, so it keeps to what Python 3.6 has.
"""

import os
import signal
import sys
import weakref
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any

# Generators that took their seed from the system. One that was given a seed keeps its sequence.
_unseeded: "weakref.WeakSet[Any]" = weakref.WeakSet()


def _note_seeds(random: Any) -> None:
    seed = random.Random.seed

    def noting_seed(self: Any, a: Any = None, version: int = 2) -> None:
        seed(self, a, version)
        # A subclass may have made itself unhashable.
        if type(self).__hash__ is not None:
            (_unseeded.add if a is None else _unseeded.discard)(self)

    random.Random.seed = noting_seed


class _RandomFinder:
    """Waits for the import of `random`, so that a process without it has nothing to reseed."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> "ModuleSpec | None":
        spec = PathFinder.find_spec(name, path) if name == "random" else None
        loader: Any = spec and spec.loader
        if loader:
            execute = loader.exec_module

            def execute_and_note(module: Any) -> None:
                execute(module)
                if module.__name__ == name and hasattr(module, "Random"):
                    _note_seeds(module)

            loader.exec_module = execute_and_note
        return spec


def reseed(*_: object) -> None:
    random = sys.modules.get("random")
    if random and hasattr(random, "Random"):
        random.seed(int.from_bytes(os.urandom(32), "big"))
        for generator in list(_unseeded):
            random.Random.seed(generator, int.from_bytes(os.urandom(32), "big"))
            _unseeded.add(generator)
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


if "random" in sys.modules:
    _note_seeds(sys.modules["random"])
else:
    sys.meta_path.insert(0, _RandomFinder())
try:
    _listen()
    # Holding this open tells the agent that the process takes care of itself.
    os.open("/run/quickthaw-generation", os.O_RDONLY)
except (OSError, ValueError):
    # A subinterpreter cannot handle signals.
    pass
