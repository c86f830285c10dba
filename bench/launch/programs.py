"""The measured programs. Each is recorded with one input and measured with another."""

from dataclasses import dataclass
from pathlib import Path

WORK = Path("/work")
ENVIRONMENT = {"PATH": "/usr/bin", "HOME": "/tmp", "LANG": "C.UTF-8"}
ENVIRONMENT |= {"PYTHONPATH": "/opt/python", "QUICKTHAW_HOME": "/tmp/quickthaw"}


@dataclass(frozen=True)
class Program:
    # The input's path is appended.
    command: str
    suffix: str
    recorded_input: str
    measured_input: str

    def prepare(self, work: Path, stem: str, text: str) -> list[str]:
        """Writes `text` into `work`, which is WORK in the root. Returns the command for it."""
        (work / (stem + self.suffix)).write_text(text)
        path = str(WORK / (stem + self.suffix))
        return (self.command + path).split()


IMPORTS = "import pandas, scipy.stats, sklearn.linear_model\n"
SCRIPT = "import argparse, json, logging, pathlib, re, subprocess\n"
# One variant runs as root, where Chromium starts only without its sandbox.
CHROMIUM = (
    "/usr/lib/chromium/chromium --headless --no-sandbox --disable-gpu --disable-quic "
    "--no-first-run --disable-background-networking --disable-component-update --disable-sync "
    "--user-data-dir=/tmp/chromium --dump-dom "
)

PROGRAMS = {
    "python": Program(
        "/usr/bin/python3 ",
        ".py",
        IMPORTS + "print(pandas.Series([1, 2]).sum())",
        IMPORTS + "print(pandas.Series([0.5, 4.0, 8.0]).mean())",
    ),
    "javac": Program(
        "/usr/bin/javac -d /tmp/classes ",
        ".java",
        'class A { public static void main(String[] a) { System.out.println("a"); } }',
        "class B { int twice(int n) { return java.util.List.of(n, n).size() * n; } }",
    ),
    "tsc": Program(
        "/usr/bin/node /opt/node/node_modules/typescript/bin/tsc --noEmit --lib es5 ",
        ".ts",
        'const greeting: string = "a";',
        "function twice(n: number): number[] { return [n, n].map((x) => x * 2); }",
    ),
    "clang": Program(
        "/usr/bin/clang -O2 -o /tmp/a.out ",
        ".c",
        '#include <stdio.h>\nint main(void) { puts("a"); }',
        '#include <stdio.h>\nint main(int n, char **v) { while (n--) printf("%s %d", v[n], n); }',
    ),
    "chromium": Program(
        CHROMIUM,
        ".html",
        "<h1>A</h1><p>Some text.</p>",
        "<ul><li>One<li><b>Two</b></ul><table><tr><td>Three</table>",
    ),
    "gdb": Program(
        "/usr/bin/gdb -batch /usr/bin/ls -x ", ".gdb", "info files", "info functions ^mall"
    ),
    "script": Program(
        "/usr/bin/python3 ",
        ".py",
        SCRIPT + "print(json.dumps({'a': str(pathlib.Path.cwd())}))",
        SCRIPT + "print(json.loads('[1, 2]'), re.sub('b+', '', 'abbc'))",
    ),
    "ruby": Program(
        "/usr/bin/ruby -rjson ", ".rb", "puts({a: 1}.to_json)", "p JSON.parse('[3, 1, 2]').sort"
    ),
    "git": Program(
        "/usr/bin/git -C /opt/repository log -20 --stat -O", ".order", "*.py", "decoder*\ntool*"
    ),
    "curl": Program(
        "/usr/bin/curl -sK ",
        ".curl",
        'url = "file:///etc/passwd"',
        'url = "file:///etc/group"\nwrite-out = "%{size_download}"',
    ),
}
