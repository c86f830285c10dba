"""The ways to restore in Firecracker, each written as a strategy and any `+modifiers`."""

from dataclasses import dataclass, replace
from typing import Any

from commands import Failure
from disks import BURST

PAPERS = ["reap", "faasnap", "snapbpf"]
HUGE_REAP = "reap+huge"
PEERS = [*PAPERS, HUGE_REAP]
BASELINES = ["lazy", *PEERS]
# The two terms of the plain limit: Firecracker's own start and load, and a second request.
START, WARM = "start", "warm"
UNWEIGHED, NO_FOLIOS = "auto,weigh=off", "auto,huge-folios=off"
# The states of the page cache in which `auto` is compared with an earlier build.
CACHES = {
    "": "on the machine's own disk",
    "+cached": "from the page cache",
    "+again": "straight after another restore",
}
HUGE_STATE, DENSE_MEMORY = "huge.state", "dense"


@dataclass(frozen=True)
class Variant:
    strategy: str
    state: str = "state"
    memory: str = "memory"
    # In place of the disk's own.
    model: str | None = None
    is_earlier_build: bool = False
    follows_a_restore: bool = False
    is_cached: bool = False
    primes: bool = True
    clones: int = 1
    after: str | None = None

    @property
    def derived(self) -> str:
        """Variants that differ only in their trials share what is derived for them."""
        build = "before" if self.is_earlier_build else "now"
        return f"derived/{self.strategy} {self.state} {self.model or 'own'} {build}"


MODIFIERS: dict[str, tuple[str, dict[str, Any]]] = {
    "huge": ("REAP on hugetlbfs", {"strategy": "reap,huge=on", "state": HUGE_STATE}),
    "before": ("the build that --earlier names", {"is_earlier_build": True}),
    "again": ("with the page cache as a restore has left it", {"follows_a_restore": True}),
    "cached": ("with all its files in the page cache", {"is_cached": True}),
    "burst": ("planned and run on gp3 with bursts", {"model": BURST}),
    "unprimed": ("without touching free memory first", {"primes": False}),
    "later": ("input B reaches a guest that has answered A", {"after": "recorded"}),
    "ten": ("ten clones at once", {"clones": 10}),
    "alone": ("one clone", {"clones": 1}),
}


def parse(name: str, common: str = "") -> Variant:
    """The variant's own modifiers override the `common` one."""
    strategy, *modifiers = name.split("+")
    variant = {
        START: Variant("lazy", model="off", follows_a_restore=True),
        WARM: Variant("auto", after="measured"),
        # These stand for an unaided VMM, so they get the file that Firecracker would have written.
        "lazy": Variant("lazy", memory=DENSE_MEMORY),
        "cached": Variant("cached", memory=DENSE_MEMORY, model="off"),
    }.get(strategy, Variant(strategy))
    for modifier in filter(None, [common, *modifiers]):
        if modifier not in MODIFIERS:
            raise Failure(f"+{modifier} is none of the modifiers: {', '.join(MODIFIERS)}")
        if modifier == "huge" and strategy != "reap":
            raise Failure("only reap can be +huge")
        variant = replace(variant, **MODIFIERS[modifier][1])
    return variant
