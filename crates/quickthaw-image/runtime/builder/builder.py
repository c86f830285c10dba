"""The runtime of a guest that builds packages. It has no network, and nothing of it is kept.

Its arguments are `wheel` and the file with the build system, or `scripts` and the file that lists
npm packages. The first event starts the build. Each answer is the next part of a tar of what the
build made, and an empty one ends it.
"""

import ctypes
import importlib
import importlib.metadata
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
import traceback
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

TASK = Path("/var/task")
WORK = Path("/dev/shm")
PART_BYTES = 4 << 20
MS_BIND = 4096


def make_writable(folder: Path, name: str) -> None:
    copy = shutil.copytree(folder, WORK / name, symlinks=True)
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.mount(bytes(copy), bytes(folder), None, ctypes.c_ulong(MS_BIND), None):
        raise OSError(ctypes.get_errno(), f"cannot mount over {folder}")


def is_installed(requirement: str) -> bool:
    name = re.split(r"[^\w.-]", requirement.strip())[0]
    return any(True for _ in importlib.metadata.distributions(name=name))


def build_wheel(system: dict[str, Any], output: tarfile.TarFile) -> None:
    """Calls the hooks of PEP 517. If those need more packages, the output is a list of them."""
    make_writable(TASK, "source")
    os.chdir(TASK)
    sys.path[:0] = [str(TASK / path) for path in system["backend-path"]]
    module, _, attributes = system["build-backend"].partition(":")
    backend: Any = importlib.import_module(module.strip())
    for attribute in filter(None, attributes.strip().split(".")):
        backend = getattr(backend, attribute)
    made = WORK / "made"
    made.mkdir()
    needs: list[str] = getattr(backend, "get_requires_for_build_wheel", list)()
    if missing := [n for n in needs if n not in system["requires"] and not is_installed(n)]:
        (made / "requires.json").write_text(json.dumps(missing))
    else:
        backend.build_wheel(str(made))
    for file in made.iterdir():
        output.add(file, file.name)


def stamps(folder: Path) -> dict[Path, tuple[int, int]]:
    found = ((path, path.lstat()) for path in folder.rglob("*"))
    return {path: (status.st_ctime_ns, status.st_size) for path, status in found}


def run_install_scripts(folder: Path) -> None:
    manifest = json.loads((folder / "package.json").read_text(encoding="utf-8-sig"))
    scripts = manifest.get("scripts", {})
    if (folder / "binding.gyp").exists() and not {"preinstall", "install"} & set(scripts):
        scripts["install"] = "node-gyp rebuild"
    npm = "/var/lang/lib/node_modules/npm/node_modules"
    programs = [f"{parent}/node_modules/.bin" for parent in [folder, *folder.parents]]
    programs.append(f"{npm}/@npmcli/run-script/lib/node-gyp-bin")
    for stage in filter(scripts.get, ["preinstall", "install", "postinstall"]):
        variables = {
            "PATH": ":".join([*programs, os.environ["PATH"]]),
            "INIT_CWD": str(TASK),
            "npm_config_node_gyp": f"{npm}/node-gyp/bin/node-gyp.js",
            "npm_config_nodedir": "/var/lang",
            "npm_lifecycle_event": stage,
            "npm_package_name": manifest.get("name", ""),
            "npm_package_version": manifest.get("version", ""),
        }
        print(f"{manifest.get('name')}: {scripts[stage]}", flush=True)
        subprocess.run(
            scripts[stage], shell=True, check=True, cwd=folder, env=os.environ | variables
        )


def build_packages(packages: list[dict[str, Any]], output: tarfile.TarFile) -> None:
    """The output has the files that the scripts added or changed."""
    for number, package in enumerate(packages):
        folder = TASK / package["path"]
        make_writable(folder, str(number))
        before = stamps(folder)
        try:
            run_install_scripts(folder)
        except subprocess.CalledProcessError as error:
            if not package["optional"]:
                sys.exit(f"the script exited with status {error.returncode}")
            continue
        for path, stamp in stamps(folder).items():
            is_own = path.resolve().is_relative_to(TASK)
            if before.get(path) != stamp and is_own and path.is_file():
                output.add(path, str(path.relative_to(TASK)))


def build() -> None:
    kind, job = sys.argv[1:]
    with tarfile.open(WORK / "output.tar", "w", dereference=True) as output:
        work = build_wheel if kind == "wheel" else build_packages
        work(json.loads(Path(job).read_text()), output)
        # A tar without entries would not be known for one.
        output.addfile(tarfile.TarInfo("."))


def main() -> None:
    api = HTTPConnection(os.environ["AWS_LAMBDA_RUNTIME_API"])
    output = None
    while True:
        api.request("GET", "/2018-06-01/runtime/invocation/next")
        with api.getresponse() as event:
            event.read()
            request_id = event.headers["Lambda-Runtime-Aws-Request-Id"]
        if output is None:
            try:
                build()
            except Exception as error:
                sys.exit("".join(traceback.format_exception_only(error)))
            output = open(WORK / "output.tar", "rb")
        path = f"/2018-06-01/runtime/invocation/{request_id}/response"
        api.request("POST", path, output.read(PART_BYTES))
        api.getresponse().read()


if __name__ == "__main__":
    main()
