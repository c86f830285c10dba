"""Runs pip on the host, and refuses what a wheel could make it do there.

The requirements have been checked already. Wheels have not, and the host may have no sandbox.
"""

import importlib
import mimetypes
import runpy
import sys
from typing import Any

STARTS_A_PROGRAM = {"subprocess.Popen", "os.exec", "os.fork", "os.posix_spawn", "os.system"}


def refuse_programs(event: str, _arguments: tuple[object, ...]) -> None:
    """pip builds source packages in child processes. Without those, no dependency's code runs."""
    if event in STARTS_A_PROGRAM:
        raise PermissionError("only wheels can be installed: building would run code on the host")


sys.addaudithook(refuse_programs)
sys.path.insert(0, sys.argv.pop(1))
# The host's tables are outside the sandbox, and must not decide what pip takes for a page of links.
mimetypes.knownfiles.clear()

# pip has no options for these two guards. One that lacks these names fails here, before any work.
errors: Any = importlib.import_module("pip._internal.exceptions")
constructors: Any = importlib.import_module("pip._internal.req.constructors")
scripts: Any = importlib.import_module("pip._vendor.distlib.scripts")
parse_dependency = constructors.install_req_from_req_string
make_script = scripts.ScriptMaker.make


def parse_dependency_without_url(text: str, comes_from: Any = None, **options: Any) -> Any:
    dependency = parse_dependency(text, comes_from, **options)
    if dependency.link is not None:
        raise errors.InstallationError(
            f"{comes_from} depends on {dependency.name} by URL, "
            "and a function cannot make the host fetch a URL"
        )
    return dependency


def make_script_in_place(maker: Any, specification: str, options: Any = None) -> Any:
    name = specification.partition("=")[0].strip()
    if "/" in name:
        raise errors.InstallationError(f"a wheel's script {name!r} leads out of the function")
    return make_script(maker, specification, options)


constructors.install_req_from_req_string = parse_dependency_without_url
scripts.ScriptMaker.make = make_script_in_place
runpy.run_module("pip", run_name="__main__", alter_sys=True)
