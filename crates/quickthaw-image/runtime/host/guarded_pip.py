"""Runs pip on the host, and refuses what a package could make it do there.

The requirements have been checked already. Packages have not, and the host may have no sandbox.

pip builds nothing. At a source archive it stops, and leaves that in `source/KEY`. Once its wheel is
in `built/KEY`, the next run takes it as if from pip's own cache.
"""

import hashlib
import importlib
import json
import mimetypes
import os
import re
import runpy
import shutil
import sys
import typing
from pathlib import Path
from typing import Any

STARTS_A_PROGRAM = {"subprocess.Popen", "os.exec", "os.fork", "os.posix_spawn", "os.system"}
LINUX_WHEEL = re.compile(r"([^-]+)-([^-]+)-cp3(\d+)-cp3\d+-.*linux.*x86_64.*\.whl")


def refuse_programs(event: str, _arguments: tuple[object, ...]) -> None:
    """pip builds source packages in child processes. Without those, no dependency's code runs."""
    if event in STARTS_A_PROGRAM:
        raise PermissionError("a package cannot make the host run a program")


sys.addaudithook(refuse_programs)
sys.path.insert(0, sys.argv.pop(1))
# The minor versions of Python that a function can choose.
MINORS = sys.argv.pop(1).split(",")
# The host's tables are outside the sandbox, and must not decide what pip takes for a page of links.
mimetypes.knownfiles.clear()
# Debian's pip imports this name, which Python 3.15 has dropped, and never uses it.
vars(typing).setdefault("no_type_check_decorator", None)


def internal(name: str) -> Any:
    """pip has no options for what follows. One that lacks these names fails before any work."""
    return importlib.import_module(f"pip.{name}")


errors = internal("_internal.exceptions")
constructors = internal("_internal.req.constructors")
cache = internal("_internal.cache")
finder = internal("_internal.index.package_finder")
prepare = internal("_internal.operations.prepare")
scripts = internal("_vendor.distlib.scripts")
factory = internal("_internal.resolution.resolvelib.factory")
parse_dependency = constructors.install_req_from_req_string
make_script = scripts.ScriptMaker.make
evaluate_link = finder.LinkEvaluator.evaluate_link
unpack_url = prepare.unpack_url
report_conflict = factory.Factory._report_single_requirement_conflict

# For each project and version, the other runtimes for which it has a wheel.
other_runtimes: dict[tuple[str, str], set[str]] = {}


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
    # Not the interpreter that pip runs on, whose path the guest lacks.
    maker.executable = "/usr/bin/env python3"
    return make_script(maker, specification, options)


def normalize(project: str) -> str:
    return re.sub(r"[-_.]+", "-", project).lower()


def evaluate_and_note_link(evaluator: Any, link: Any) -> Any:
    verdict = evaluate_link(evaluator, link)
    wheel = LINUX_WHEEL.fullmatch(link.filename)
    if verdict[0] == finder.LinkType.platform_mismatch and wheel and wheel[3] in MINORS:
        others = other_runtimes.setdefault((normalize(wheel[1]), wheel[2]), set())
        others.update({f"python3.{wheel[3]}"} - {f"python3.{sys.version_info.minor}"})
    return verdict


def refuse_if_for_other_runtimes(project: str, version: str) -> None:
    if others := other_runtimes.get((normalize(project), version)):
        raise errors.InstallationError(
            f"{project} {version} has no wheel for python3.{sys.version_info.minor}, "
            f"only for {', '.join(sorted(others))}"
        )


def explain_conflict(resolver: Any, requirement: Any, parent: Any) -> Any:
    _, wanted = requirement.get_candidate_lookup()
    for project, version in sorted(other_runtimes, reverse=True):
        if wanted and project == normalize(wanted.name) and version in wanted.specifier:
            refuse_if_for_other_runtimes(project, version)
    return report_conflict(resolver, requirement, parent)


def key_of(link: Any) -> str:
    return hashlib.sha256(link.url_without_fragment.encode()).hexdigest()


def find_built_wheel(_cache: Any, link: Any, *_: Any, **__: Any) -> Any:
    for wheel in Path("built", key_of(link)).glob("*.whl"):
        return cache.CacheEntry(type(link)(wheel.absolute().as_uri()), persistent=True)
    return None


def hand_over_source(link: Any, location: str, download: Any, *args: Any, **options: Any) -> Any:
    if link.is_wheel:
        return unpack_url(link, location, download, *args, **options)
    project, _, version = link.splitext()[0].rpartition("-")
    # Such a project is one that takes long to build, if it builds at all.
    refuse_if_for_other_runtimes(project, version)
    prepare.unpack_file = lambda *_: None
    archive = Path(unpack_url(link, location, download, *args, **options).path)
    source, built = (Path(name, key_of(link)) for name in ["source", "built"])
    source.mkdir(parents=True)
    built.mkdir(parents=True)
    shutil.copyfile(archive, source / link.filename)
    # By this, pip lets the wheel stand for an archive that is pinned by its hash.
    digest = hashlib.sha256(archive.read_bytes()).hexdigest()
    origin = {"url": link.url_without_fragment, "archive_info": {"hashes": {"sha256": digest}}}
    (built / cache.ORIGIN_JSON_NAME).write_text(json.dumps(origin))
    os._exit(0)


constructors.install_req_from_req_string = parse_dependency_without_url
scripts.ScriptMaker.make = make_script_in_place
finder.LinkEvaluator.evaluate_link = evaluate_and_note_link
factory.Factory._report_single_requirement_conflict = explain_conflict
cache.WheelCache.get_cache_entry = find_built_wheel
prepare.unpack_url = hand_over_source
runpy.run_module("pip", run_name="__main__", alter_sys=True)
