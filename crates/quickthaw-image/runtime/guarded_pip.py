"""Runs pip on the host, unable to start any other program.

pip builds source packages in child processes. Without those, no code of a dependency can run here,
whatever a requirements file or a wheel's metadata asks for.
"""

import runpy
import sys

STARTS_A_PROGRAM = {"subprocess.Popen", "os.exec", "os.fork", "os.posix_spawn", "os.system"}


def refuse(event: str, _arguments: tuple[object, ...]) -> None:
    if event in STARTS_A_PROGRAM:
        raise PermissionError("only wheels can be installed: building would run code on the host")


sys.addaudithook(refuse)
sys.path.insert(0, sys.argv.pop(1))
runpy.run_module("pip", run_name="__main__", alter_sys=True)
