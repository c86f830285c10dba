"""The daemon's figures as a Markdown table."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

Result = dict[str, Any]


def ms(quartiles: list[float]) -> str:
    digits = 2 if quartiles[1] < 10 else 0
    low, median, high = (f"{value:,.{digits}f}" for value in quartiles)
    return f"{median} ms ({low} to {high})"


# What each measurement shows, its method, and its result.
ROWS: dict[str, tuple[str, str, Callable[[Result], str]]] = {
    "warm": (
        "added to a warm invocation",
        "the round trip, less the `execute` phase; 500 of each",
        lambda it: f"bearer {ms(it['bearer_ms'])}, SigV4 {ms(it['SigV4_ms'])}",
    ),
    "proxy": (
        "added to a warm server's request",
        "the same, 1,000 times; that phase holds the way into the guest",
        lambda it: f"{ms(it['added_ms'])}, beside {ms(it['in_guest_ms'])} in that phase",
    ),
    "spare": (
        "a cached restore",
        "25 rounds",
        lambda it: f"{ms(it['total_with_ms'])} with a spare, {ms(it['total_without_ms'])} without",
    ),
    "jvm": (
        "Tomcat's first answer",
        "`quickthaw bench`: 3 rounds with a boot, 61 with `cached`",
        lambda it: (
            f"{ms(it['cold_ms'])} from a cold disk: {it['boot_ms'][1] / it['cold_ms'][1]:.0f} "
            f"times sooner than a boot, and {it['over_cached'][1]:.2f} times `cached`"
        ),
    ),
    "volume": (
        "a paused server's first answer",
        "`invoke --cold` of a write to SQLite: 3 boots; 21 rounds with its twin that has no volume",
        lambda it: (
            f"{ms(it['paused_ms'])} from a cold disk: {it['boot_ms'][1] / it['paused_ms'][1]:.0f} "
            f"times sooner than a boot, and {it['over_plain'][1]:.2f} times the twin's "
            f"({it['over_plain'][0]:.2f} to {it['over_plain'][2]:.2f})"
        ),
    ),
    "restart": (
        "from `kill -9` to an answer",
        "1,000 functions, and events pending; 5 times",
        lambda it: f"{ms(it['answer_ms'])}; {it['events_lost']} events lost",
    ),
    "idle": (
        "idle memory",
        "1,000 functions listed, 100 invoked",
        lambda it: f"{it['mb']:.0f} MB, and {it['spares_mb']:.0f} MB in {it['spares']} spare VMMs",
    ),
    "download": (
        "a download of 1 GiB",
        "the daemon's peak memory",
        lambda it: f"{it['growth_mb']:.1f} MB more, at {it['mb_per_second']:.0f} MB/s",
    ),
    "load": (
        "`wrk` amid redeploys",
        "12 connections, each answer checked",
        lambda it: f"{it['right']:,} right from {it['versions']} versions, {it['wrong']} wrong",
    ),
    "soak": (
        "a long run",
        "all kinds of request, amid redeploys and killed VMMs; beside it, a daemon is killed",
        lambda it: (
            f"{it['requests']:,} requests, {it['wrong']} wrong, {it['events_lost']} events "
            f"lost. At rest after the first and the last tenth: {it['rest_mb'][0]} and "
            f"{it['rest_mb'][-1]} MB, {it['rest_descriptors'][0]} and "
            f"{it['rest_descriptors'][-1]} descriptors. Busy: {max(it['busy_mb'])} MB at most"
        ),
    ),
}


def markdown(found: Result) -> str:
    cpu = "with an **emulated** CPU" if found["emulated"] else "on KVM"
    lines = [f"Guests ran on {found['vmm']} {found['vmm_version']}, {cpu}.", ""]
    lines += ["| What | Method | Result |", "|---|---|---|"]
    for name, (what, method, result) in ROWS.items():
        if name in found:
            lines.append(f"| {what} | {method} | {result(found[name])} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(json.dumps({"daemon": markdown(json.loads(Path(sys.argv[1]).read_text()))}))
