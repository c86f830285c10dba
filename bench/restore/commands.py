"""Runs commands. It needs only the standard library, so tests can share what builds on it."""

import os
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

Json = dict[str, Any]


class Failure(Exception):
    pass


def run(*command: object, home: Path) -> str:
    words = [str(word) for word in command]
    environment = os.environ | {"QUICKTHAW_HOME": str(home)}
    done = subprocess.run(words, capture_output=True, text=True, env=environment)
    if done.returncode:
        raise Failure(f"{' '.join(words)} failed:\n{done.stderr}")
    return done.stdout


def run_main(main: Callable[[], None], interrupted: str) -> None:
    # Reserved huge pages and mounts are given back after a `kill` too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except Failure as failure:
        sys.exit(f"error: {failure}")
    except KeyboardInterrupt:
        sys.exit(interrupted)
