"""Makes a restore look like a fork to the Python packages that draw random values.

A child of `fork` shares its parent's generators as a clone does. So a careful package either
registers a handler with `os.register_at_fork`, or compares `os.getpid()` with its last result.
After a restore, those handlers run, and each such comparison sees another id once.

All other code must see nothing, since its threads, children and id are still there after a restore.
So this applies only outside the standard library, and only to modules that name a source of
randomness. Container images get this module too, so it keeps to what Python 3.6 has.
"""

import os
import sys
from types import CodeType, FrameType, FunctionType
from typing import Any, Callable, Dict, Iterator, List, Optional, Set, Tuple

Namespace = Dict[str, Any]
Handler = Callable[[], object]

_RANDOMNESS = ("rand", "entropy", "seed", "secrets", "uuid", "rng", "token_bytes", "token_hex")
_STANDARD_LIBRARY = os.path.dirname(os.__file__)

# No real process id has more bits.
_PID_BITS = 22

# Objects that were made after the restore are told of it too, so their number needs a bound.
_MOST_TOLD = 100_000

_real_getpid = os.getpid
_real_register_at_fork = getattr(os, "register_at_fork", None)

_restores = 0
# Each registration: the module that made it, and what it runs before a fork and in the child.
_registered: List[Tuple[Namespace, Optional[Handler], Handler]] = []
# For each place that has called `getpid`, whether it checks for a fork.
_is_check: Dict[Tuple[CodeType, int], bool] = {}
# The places that have seen another id since the last restore, each with the id of its `self`.
_told: Set[Tuple[CodeType, int, int]] = set()


def _is_standard(frame: FrameType) -> bool:
    path = frame.f_code.co_filename
    return path.startswith(_STANDARD_LIBRARY) and "-packages" not in path


def _names_in(module: Namespace) -> Iterator[str]:
    """The names that a module and its classes define, and those that their functions use."""
    own = module.get("__name__")
    classes = [it for it in list(module.values()) if issubclass(type(it), type)]
    for namespace in [module, *(vars(it) for it in classes if it.__module__ == own)]:
        for name, value in list(namespace.items()):
            yield str(name)
            if type(value) in (classmethod, staticmethod):
                value = value.__func__
            elif type(value) is property:
                value = value.fget
            if type(value) is FunctionType and value.__module__ == own:
                yield from value.__code__.co_names


def _names_randomness(module: Namespace, handler: object = None) -> bool:
    # A handler may be a lambda, or come from a native module.
    used = handler.__code__.co_names if type(handler) is FunctionType else ()
    names = " ".join([*_names_in(module), *used, getattr(handler, "__name__", "")]).lower()
    return any(word in names for word in _RANDOMNESS)


def _compares_result(frame: FrameType) -> bool:
    """Whether the result of the call under way is compared at once, and by no assertion."""
    from opcode import opname

    following = frame.f_code.co_code[frame.f_lasti + 2 :: 2]
    operations = [opname[code] for code in following[:128] if opname[code] != "CACHE"]
    while operations and operations[0].startswith(("LOAD_", "STORE_FAST", "EXTENDED_ARG")):
        operations.pop(0)
    return operations[:1] == ["COMPARE_OP"] and "RAISE_VARARGS" not in operations[:8]


def _should_see_fork(frame: FrameType) -> bool:
    code = frame.f_code
    place = (code, frame.f_lasti)
    if place not in _is_check:
        _is_check[place] = _compares_result(frame) and _names_randomness(frame.f_globals)
    if not _is_check[place] or len(_told) >= _MOST_TOLD:
        return False
    owner = frame.f_locals.get("self") if code.co_varnames[:1] == ("self",) else None
    is_new = (*place, id(owner)) not in _told
    _told.add((*place, id(owner)))
    return is_new


# It takes an argument because, unlike the real one, it is bound when it is a class's attribute.
def getpid(_: object = None) -> int:
    """Return the current process id."""
    pid = _real_getpid()
    caller = sys._getframe().f_back if _restores else None
    if caller and not _is_standard(caller) and _should_see_fork(caller):
        return pid + (_restores << _PID_BITS)
    return pid


def register_at_fork(**handlers: Handler) -> None:
    """Register callables to be called when forking a new process."""
    assert _real_register_at_fork
    _real_register_at_fork(**handlers)
    caller = sys._getframe().f_back
    if caller and not _is_standard(caller) and "after_in_child" in handlers:
        _registered.append((caller.f_globals, handlers.get("before"), handlers["after_in_child"]))


def handlers_for_restore() -> List[Handler]:
    """Those that a fork would run, in its order."""
    befores: List[Handler] = []
    children: List[Handler] = []
    for module, before, child in _registered:
        if _names_randomness(module, child):
            befores[:0] = [before] if before else []
            children.append(child)
    return befores + children


def pretend_fork(handlers: List[Handler]) -> None:
    global _restores
    _restores += 1
    _told.clear()
    for handler in handlers:
        try:
            handler()
        except Exception:
            # As after a real fork, it is shown and the process goes on.
            sys.excepthook(*sys.exc_info())


# Under this module's name they could not be pickled for a process that lacks it.
getpid.__module__ = register_at_fork.__module__ = "os"
os.getpid = getpid
if _real_register_at_fork:
    os.register_at_fork = register_at_fork  # type: ignore[assignment]
