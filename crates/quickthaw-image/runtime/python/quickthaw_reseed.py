"""Gives each clone of a Python process random numbers of its own. Importing it is enough.

The guest's agent signals the process just before a snapshot; its `reseed.rs` describes that. The
handler finds the generators and stops the process, so that each clone goes on in the handler.
Container images get this module too, so it keeps to what Python 3.6 has.
"""

import _random
import gc
import os
import signal
import sys
import weakref
from importlib.machinery import ModuleSpec, PathFinder
from itertools import chain, repeat
from typing import Any, List

import quickthaw_forks

_SIGSTKFLT = 16

# Generators that took their seed from the system. One that was given a seed keeps its sequence.
_unseeded: "weakref.WeakSet[Any]" = weakref.WeakSet()

# Loaded once, since each load leaves garbage, and a server with a volume is paused again and again.
_sqlite: Any = None


class _FromSystem(int):
    """Marks the entropy that NumPy has drawn for a generator without a seed."""


def _note_seeds(random: Any) -> None:
    seed = random.Random.seed

    def noting_seed(self: Any, a: Any = None, version: int = 2) -> None:
        seed(self, a, version)
        # A subclass may have made itself unhashable.
        if type(self).__hash__ is not None:
            (_unseeded.add if a is None else _unseeded.discard)(self)

    random.Random.seed = noting_seed


def _mark_entropy(bit_generator: Any) -> None:
    randbits = bit_generator.randbits
    bit_generator.randbits = lambda count: _FromSystem(randbits(count))


# What to do to a module once it is imported, if it has the attribute.
_PATCHES = {
    "random": ("Random", _note_seeds),
    "numpy.random.bit_generator": ("randbits", _mark_entropy),
}


def _patch(module: Any) -> None:
    attribute, patch = _PATCHES[module.__name__]
    if hasattr(module, attribute):
        patch(module)


class _PatchingFinder:
    """Waits for those imports, so that a process without them has nothing to reseed."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> "ModuleSpec | None":
        spec = PathFinder.find_spec(name, path) if name in _PATCHES else None
        loader: Any = spec and spec.loader
        if loader:
            execute = loader.exec_module

            def execute_and_patch(module: Any) -> None:
                execute(module)
                if module.__name__ == name:
                    _patch(module)

            loader.exec_module = execute_and_patch
        return spec


def _python_generators() -> List[Any]:
    random = sys.modules.get("random")
    generators = [random._inst, *_unseeded] if random and hasattr(random, "_inst") else []
    for generator in generators:
        # `gauss` makes its values in pairs.
        generator.gauss_next = None
    return generators


def _numpy_generators() -> List[Any]:
    """The bit generators without a seed, and the global one."""
    numpy = sys.modules.get("numpy.random")
    if not numpy or not hasattr(numpy, "BitGenerator"):
        return []
    # The collector does not list frozen objects.
    was_frozen = gc.get_freeze_count() > 0
    gc.unfreeze()
    kinds = (numpy.BitGenerator, numpy.RandomState)
    found = [it for it in gc.get_objects() if issubclass(type(it), kinds)]
    if was_frozen:
        gc.freeze()

    def is_unseeded(bits: Any) -> bool:
        entropy = getattr(getattr(bits, "_seed_seq", None), "entropy", None)
        return isinstance(entropy, _FromSystem) or bits is numpy.mtrand._rand._bit_generator

    for legacy in found:
        if isinstance(legacy, numpy.RandomState) and is_unseeded(legacy._bit_generator):
            # Uses up the second of a pair of values.
            legacy.standard_normal(legacy.get_state(legacy=False)["has_gauss"])
    return list(filter(is_unseeded, found))


def _unseed_sqlite() -> None:
    """SQLite then takes a new seed from the kernel when it next draws."""
    global _sqlite
    if "_sqlite3" in sys.modules:
        import ctypes

        _sqlite = _sqlite or ctypes.CDLL(getattr(sys.modules["_sqlite3"], "__file__", None))
        _sqlite.sqlite3_randomness(0, None)


def _stop_and_seed(generators: List[Any]) -> None:
    """No other thread can draw in between, since no bytecode runs, and so the GIL stays here."""
    # Unlike `urandom`, `getrandom` does not release it.
    draws = map(getattr(os, "getrandom", os.urandom), repeat(32))
    seeds = map(int.from_bytes, draws, repeat("big"))  # type: ignore[arg-type]
    stop = map(os.kill, [os.getpid()], [signal.SIGSTOP])
    list(chain(stop, map(_random.Random.seed, generators, seeds)))


def _refresh_gunicorn_heartbeats() -> None:
    """Gunicorn would kill workers whose last sign of life is as old as the snapshot."""
    if "gunicorn.arbiter" in sys.modules:
        for worker in sys.modules["gunicorn.arbiter"].Arbiter.WORKERS.values():
            # In a worker, the files of its siblings are closed.
            if not worker.tmp._tmp.closed:
                worker.tmp.notify()


def _pass_through_snapshot(*_: object) -> None:
    try:
        pipe = os.open("/run/quickthaw-answers", os.O_WRONLY | os.O_NONBLOCK)
    except OSError:
        # The agent has stopped waiting.
        return
    os.write(pipe, b"%d began\n" % os.getpid())
    try:
        generators, numpy_generators = _python_generators(), _numpy_generators()
        fork_handlers = quickthaw_forks.handlers_for_restore()
        _unseed_sqlite()
    except Exception as error:
        os.write(pipe, b"%d %a\n" % (os.getpid(), error))
        os.close(pipe)
        return

    # Another thread could take a request before this one is done, unless the agent waits.
    has_threads = len(os.listdir("/proc/self/task")) > 1
    if not has_threads:
        os.close(pipe)
    locks = [it.lock for it in numpy_generators if it.lock.acquire(timeout=1)]
    _stop_and_seed(generators)

    for generator in numpy_generators:
        generator.state = type(generator)().state
        # `spawn` derives further generators from this.
        if generator._seed_seq:
            generator._seed_seq.__init__()
    for lock in locks:
        lock.release()
    # The agent reaches every OpenSSL but one that is linked into Python itself.
    if "_ssl" in sys.modules:
        sys.modules["_ssl"].RAND_add(os.urandom(32), 32)
    if hasattr(sys.modules.get("torch"), "default_generator"):
        sys.modules["torch"].default_generator.seed()
    quickthaw_forks.pretend_fork(fork_handlers)
    _refresh_gunicorn_heartbeats()
    if has_threads:
        os.close(pipe)


for _name in _PATCHES.keys() & sys.modules.keys():
    _patch(sys.modules[_name])
sys.meta_path.insert(0, _PatchingFinder())
try:
    signal.signal(_SIGSTKFLT, _pass_through_snapshot)
    # Holding this open tells the agent that the process takes care of itself.
    os.open("/run/quickthaw-generation", os.O_RDONLY)
except (OSError, ValueError):
    # A subinterpreter cannot handle signals.
    pass
