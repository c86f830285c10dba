"""Generated results and errors, through the built-in runtimes and through AWS's stock clients.

Both run in the same image. A wrapper starts the stock client, with its own native transport.
"""

import json
import os
import random
import re
import shutil
from pathlib import Path

import pytest
from harness import FLAGS, run, written

COUNT = 300

PYTHON = """
import collections, dataclasses, datetime, enum, uuid
from decimal import Decimal
Pair = collections.namedtuple("Pair", "left right")
Colour = enum.IntEnum("Colour", "RED")
Record = dataclasses.make_dataclass("Record", ["field"])
class Own(Exception): pass
def fail(error): raise error
def handler(event, context):
    return eval(event)
"""
PYTHON_ATOMS = """
    None; True; -0.0; 1e400; 2**70; float("nan"); 0.1 + 0.2; ""; "é氷🧊"; "\\0\\n\\u2028\\x7f";
    b"plain"; b"\\xff"; bytearray(b"a"); Decimal("3"); Decimal("1.10"); Decimal("-NaN"); range(2);
    Decimal("1E+400"); Decimal("Infinity"); Colour.RED; Record(1); uuid.UUID(int=1); 1j; {1};
    datetime.date(2000, 1, 1); context.function_version; context.client_context"""
PYTHON_SHAPES = ["[{}, {}]", "({}, {})", "Pair({}, {})", "{{'k': {}, 2.5: {}}}", "{{{}: {}}}"]
PYTHON_ERRORS = ["fail(Own({}))", "fail(KeyError({}))", "fail(OSError(2, {}))", "1 / {}", "{}.x"]

NODE = """
class Own extends Error { name = "Own"; }
const fail = (error) => { throw error; };
const circle = {};
circle.self = circle;
exports.handler = %s;
"""
NODE_HANDLERS = {
    22: "(event, context, callback) => eval(event)",
    24: "(event, context) => eval(event)",
}
NODE_ATOMS = """
    null; undefined; NaN; -0; 2n; 1e21; "é氷🧊"; "\\0\\n\\x7f"; "\\ud800"; new Date(0); /a/;
    Buffer.from("ab"); new Map([[1, 2]]); Symbol.iterator.description; circle; new Uint8Array(2);
    ({ toJSON: () => 1 }); context.functionVersion; context.clientContext; true"""
NODE_SHAPES = ["[{}, {}]", "({{ a: {}, b: {} }})"]
NODE_ERRORS = ["fail({})", "fail(new Own({}))", "Promise.reject({})", "({}).a.b"]
NODE_CALLBACKS = ["callback(null, {})", "callback({})", "context.succeed({})", "context.fail({})"]


def expressions(atoms, shapes, endings):
    chance = random.Random(17)
    atoms = [atom.strip() for atom in atoms.split(";")]

    def value(depth):
        if depth == 0 or chance.random() < 0.4:
            return chance.choice(atoms)
        return chance.choice(shapes).format(value(depth - 1), value(depth - 1))

    return [chance.choice(endings).format(f"({value(2)})") for _ in range(COUNT)]


def outcome(response):
    """Without the request's id, addresses, and the frames of the client itself."""
    text = response.text.replace(response.headers["X-Amzn-RequestId"], "ID")
    text = re.sub(r',"    at (?:(?!/var/task/index)[^"])*"', "", text)
    return response.headers.get("X-Amz-Function-Error"), re.sub(r"0x[0-9a-f]+", "0x", text)


def compare(shared, name, folder, runtime, events):
    wrapper = ["--env", "AWS_LAMBDA_EXEC_WRAPPER=/var/task/stock"]
    for function, extra in [(name, []), (f"{name}-stock", wrapper)]:
        shared.local("deploy", function, folder, "--runtime", runtime, *FLAGS, *extra)
    kinds = set()
    for event in events:
        ours, theirs = (outcome(shared.invoke(event, f)) for f in [name, f"{name}-stock"])
        assert ours == theirs, event
        kinds.add(json.loads(ours[1])["errorType"] if ours[0] else "result")
    assert len(kinds) > 4 and "result" in kinds
    # The two really differ.
    assert "stock client" in shared.local("invoke", f"{name}-stock", "--boot", check=False).stderr


def test_python(shared, tmp_path):
    stock = '#!/bin/sh\necho stock client\nexec "$1" -m awslambdaric "$_HANDLER"'
    written(tmp_path, {"app.py": PYTHON, "stock*": stock})
    events = expressions(PYTHON_ATOMS, PYTHON_SHAPES, ["{}"] * 10 + PYTHON_ERRORS)
    compare(shared, "python", tmp_path, "python3.13", events)


def stock_client(version, lang):
    """AWS's package with its native module, which takes minutes to compile."""
    folder = Path(os.environ["QUICKTHAW_TEST_DIR"]) / f"aws-lambda-ric-{version}"
    package = folder / "node_modules/aws-lambda-ric"
    if not list(package.glob("**/rapid-client.node")):
        folder.mkdir(exist_ok=True)
        variables = {"PATH": f"{lang}/bin:{os.environ['PATH']}", "npm_config_nodedir": str(lang)}
        variables["CPATH"] = f"{lang}/include"
        install = ["npm", "install", "--prefix", folder, f"aws-lambda-ric@{version}"]
        run(*install, env=os.environ | variables)
    return package


@pytest.mark.parametrize("major, version", [(22, "3.3.0"), (24, "4.0.2")])
def test_node(shared, tmp_path, major, version):
    runtime, code = f"nodejs{major}.x", tmp_path / "code"
    start = "import('/var/task/client/index.mjs').then(c => c.run?.('/var/task', 'index.handler'))"
    stock = f'#!/bin/sh\necho stock client\nexec "$1" -e "{start}"'
    written(code, {"index.js": NODE % NODE_HANDLERS[major], "stock*": stock})
    # This fails late enough to have fetched the runtime, whose headers the native module needs.
    written(tmp_path / "empty", {"index.js": "", "package.json": '{"dependencies": {"-": "-"}}'})
    shared.local("deploy", "none", tmp_path / "empty", "--runtime", runtime, *FLAGS, check=False)
    package = stock_client(version, (shared.home / f"cache/{runtime}-1/lang").resolve())
    (code / "client").mkdir()
    shutil.copy(next(package.glob("**/rapid-client.node")), code / "client")
    shutil.copy(package / ("index.mjs" if major == 24 else "dist/index.mjs"), code / "client")
    endings = ["Promise.resolve({})"] * 6 + NODE_ERRORS + NODE_CALLBACKS * (major == 22)
    compare(shared, f"node{major}", code, runtime, expressions(NODE_ATOMS, NODE_SHAPES, endings))
