"""The measured programs. Each is recorded with one input and measured with another."""

from dataclasses import dataclass
from pathlib import Path

WORK = Path("/work")
ENVIRONMENT = {"PATH": "/usr/bin", "HOME": str(WORK), "LANG": "C.UTF-8"}
ENVIRONMENT |= {"PYTHONPATH": "/opt/python", "QUICKTHAW_HOME": str(WORK / "quickthaw")}


@dataclass(frozen=True)
class Program:
    # The input's path is appended.
    command: str
    suffix: str
    recorded_input: str
    measured_input: str

    def write_input(self, stem: str, text: str) -> list[str]:
        """Returns the command that works on `text`."""
        path = WORK / (stem + self.suffix)
        path.write_text(text)
        return [*self.command.split(), str(path)]


IMPORTS = "import pandas, scipy.stats, sklearn.linear_model\n"
# The benchmark runs as root, where Chromium starts only without its sandbox.
CHROMIUM = (
    "/usr/lib/chromium/chromium --headless --no-sandbox --disable-gpu --disable-quic "
    "--no-first-run --disable-background-networking --disable-component-update --disable-sync "
    "--user-data-dir=/work/chromium --dump-dom"
)

PROGRAMS = {
    "python": Program(
        "python3",
        ".py",
        IMPORTS + "print(pandas.Series([1, 2]).sum())",
        IMPORTS + "print(pandas.Series([0.5, 4.0, 8.0]).mean())",
    ),
    "javac": Program(
        "javac -d /work/classes",
        ".java",
        'class A { public static void main(String[] a) { System.out.println("a"); } }',
        "class B { int twice(int n) { return java.util.List.of(n, n).size() * n; } }",
    ),
    "tsc": Program(
        "node /opt/node/node_modules/typescript/bin/tsc --noEmit --lib es5",
        ".ts",
        'const greeting: string = "a";',
        "function twice(n: number): number[] { return [n, n].map((x) => x * 2); }",
    ),
    "clang": Program(
        "clang -O2 -o /work/a.out",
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
    "gdb": Program("gdb -batch /usr/bin/ls -x", ".gdb", "info files", "info functions ^mall"),
}
