"""Fills each `<!-- figures: NAME -->` block of the manual from the benchmarks' results."""

import argparse
import json
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "bench/results"
BLOCK = re.compile(r"(<!-- figures: ([\w-]+) -->\n).*?(?=<!-- end -->)", re.DOTALL)
PLOT = ROOT / "docs/plots/firecracker.svg"


def blocks(draws: bool) -> dict[str, str]:
    """Each benchmark's script prints its blocks by name."""
    found: dict[str, str] = {}
    for script, *arguments in [
        ["restore/publish.py", RESULTS / "restore.json", *[PLOT] * draws],
        ["daemon/report.py", RESULTS / "daemon.json"],
        ["fleet/report.py", RESULTS / "fleet.json"],
        ["launch/report.py", RESULTS / "launch", "--blocks"],
    ]:
        if Path(str(arguments[0])).exists():
            command = [sys.executable, f"{ROOT}/bench/{script}", *map(str, arguments)]
            found |= json.loads(subprocess.check_output(command))
    return found


def main() -> None:
    parser = argparse.ArgumentParser("scripts/figures", description=__doc__)
    parser.add_argument("--check", action="store_true", help="fail if the manual is out of date")
    parser.add_argument("--print", metavar="NAME", help="print one block, such as restore-all")
    options = parser.parse_args()
    found = blocks(draws=not options.check and not options.print)
    if options.print:
        if options.print not in found:
            parser.error(f"the blocks are {', '.join(found)}")
        return print(found[options.print])
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        old = page.read_text()
        new = BLOCK.sub(lambda it: it[1] + found[it[2]] if it[2] in found else it[0], old)
        if new != old and options.check:
            sys.exit(f"error: {page.name} differs from bench/results; run scripts/figures")
        elif new != old:
            page.write_text(new)


if __name__ == "__main__":
    main()
