"""Hooks around a snapshot, with the interface of AWS's package of the same name."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])
Hook = tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]]

_before: list[Hook] = []
_after: list[Hook] = []


def _add(hooks: list[Hook], hook: Hook) -> None:
    # A server has no runtime client that would run them.
    if "QUICKTHAW_HOOKS" in os.environ and not _before and not _after:
        import quickthaw_hooks

        quickthaw_hooks.start(_before, _after)
    hooks.append(hook)


def register_before_snapshot(func: F, *args: Any, **kwargs: Any) -> F:
    """Run `func` just before the snapshot. The last one registered runs first."""
    _add(_before, (func, args, kwargs))
    return func


def register_after_restore(func: F, *args: Any, **kwargs: Any) -> F:
    """Run `func` in each clone before its first event, in the order of registration."""
    _add(_after, (func, args, kwargs))
    return func


def get_before_snapshot() -> list[Hook]:
    return _before


def get_after_restore() -> list[Hook]:
    return _after
