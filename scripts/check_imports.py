"""Fails if the modules of any crate import each other in a cycle."""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

Module = tuple[str, ...]

USE = re.compile(r"^\s*(pub(?:\([^)]*\))? )?use ((?:crate|self|super)::[^;]+);", re.MULTILINE)
INLINE_PATH = re.compile(r"(?<!use )\b((?:crate|super)(?:::\w+)+)")


def module_of(file: Path, root: Path) -> Module:
    *parents, name = file.relative_to(root).with_suffix("").parts
    return tuple(parents) if name in ("mod", "lib", "main") else (*parents, name)


def flatten(tree: str) -> Iterator[str]:
    """`a::{b, c::{d, e}}` gives `a::b`, `a::c::d` and `a::c::e`."""
    prefix, brace, rest = tree.strip().partition("{")
    if not brace:
        yield from [prefix.partition(" as ")[0]] if prefix else []
        return
    depth, part = 0, ""
    for character in rest.rpartition("}")[0] + ",":
        depth += (character == "{") - (character == "}")
        if character == "," and depth == 0:
            yield from (prefix + path for path in flatten(part))
            part = ""
        else:
            part += character


def absolute(path: str, module: Module) -> Module:
    for name in path.split("::"):
        steps = {"crate": (), "super": module[:-1], "self": module}
        module = steps.get(name, (*module, name))
    return module


def imports(root: Path) -> dict[Module, set[Module]]:
    """The modules whose items each module uses. A re-export counts for the module behind it."""
    sources = {
        module_of(file, root): re.sub(r"//.*", "", file.read_text().split("#[cfg(test)]\nmod")[0])
        for file in root.rglob("*.rs")
        if "tests" not in file.relative_to(root).with_suffix("").parts
    }
    exported: dict[Module, Module] = {}
    used: dict[Module, list[Module]] = {}
    for module, source in sources.items():
        used[module] = [absolute(path, module) for path in INLINE_PATH.findall(source)]
        for is_public, tree in USE.findall(source):
            for path in (absolute(path, module) for path in flatten(tree)):
                if is_public:
                    exported[(*module, path[-1])] = path
                else:
                    used[module].append(path)

    def owner(path: Module) -> Module:
        return path if path in sources else owner(exported.get(path, path[:-1]))

    return {module: set(map(owner, paths)) - {module} for module, paths in used.items()}


def main() -> int:
    status = 0
    for root in sorted(Path(__file__).parents[1].glob("crates/*/src")):
        try:
            TopologicalSorter(imports(root)).prepare()
        except CycleError as error:
            cycle = " <- ".join("::".join(module) or "crate" for module in error.args[1])
            print(f"{root.parent.name} has an import cycle: {cycle}", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
