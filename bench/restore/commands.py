"""Runs commands. It needs only the standard library, so tests can share what builds on it."""

import os
import subprocess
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
