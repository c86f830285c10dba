"""The fleet's figures as a Markdown table."""

import json
import sys
from pathlib import Path
from statistics import median
from typing import Any


def spread(values: list[float], digits: int) -> str:
    middle, low, high = (f"{pick(values):,.{digits}f}" for pick in (median, min, max))
    return f"{middle} ({low} to {high})"


def markdown(found: dict[str, Any]) -> str:
    lines = [
        f"Each request to the bucket takes {found['latency_ms']:.0f} ms more. The loading set is "
        f"{found['loading_mb']:.1f} MB there, and {found['untouched_mb']:.0f} MB go untouched.",
        "",
        "| Median and range | ms to the answer | MB fetched | requests |",
        "|---|---|---|---|",
    ]
    for key, title in [("on_demand", "on demand"), ("whole", "after fetching everything")]:
        fields = [("ms", 0), ("megabytes", 1), ("requests", 0)]
        cells = [spread([run[field] for run in found[key]], digits) for field, digits in fields]
        lines.append(f"| {' | '.join([title, *cells])} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(json.dumps({"fleet": markdown(json.loads(Path(sys.argv[1]).read_text()))}))
