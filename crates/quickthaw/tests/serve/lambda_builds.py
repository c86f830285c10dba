"""Dependencies that need building, which happens in a guest."""

import gzip
import hashlib
import json

from harness import FLAGS, written
from test_archives import tarred

SETUP = """
import pathlib, setuptools
assert not pathlib.Path({host!r}).exists(), "this is the host"
setuptools.setup(name="seven", version="1+own", install_requires=["iniconfig"],
                 ext_modules=[setuptools.Extension("seven", ["seven.c"])])
"""
EXTENSION = """
#include <Python.h>
static PyModuleDef module = {PyModuleDef_HEAD_INIT, "seven", "compiled"};
PyMODINIT_FUNC PyInit_seven(void) { return PyModule_Create(&module); }
"""
BACKEND = """
import zipfile
def get_requires_for_build_wheel(config_settings=None):
    return ["tomli-w"]
def build_wheel(folder, *_):
    import tomli_w
    with zipfile.ZipFile(f"{folder}/own-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("own.py", tomli_w.dumps({"MADE": "in a guest"}))
        wheel.writestr("own-1.dist-info/METADATA", "Metadata-Version: 2.1\\nName: own\\nVersion: 1")
        wheel.writestr("own-1.dist-info/WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: true")
        wheel.writestr("own-1.dist-info/RECORD", "")
"""
SYSTEM = "[build-system]\nrequires = []\nbuild-backend = 'backend'\nbackend-path = ['.']"


def answer(shared, name, folder, *options):
    printed = shared.local("deploy", name, folder, *FLAGS, *options).stderr
    return json.loads(shared.local("invoke", name).stdout), printed


def test_source_packages_are_built_once_with_their_tools_and_dependencies(shared, tmp_path):
    setup = SETUP.format(host=str(tmp_path)).encode()
    source = tarred(("seven-1/setup.py", setup), ("seven-1/seven.c", EXTENSION.encode()))
    source = gzip.compress(source)
    code = "import docopt, iniconfig, own, seven\nhandler = lambda *_: [seven.__doc__, own.MADE]"
    files = {"app.py": code, "sources/seven-1+own.tar.gz": source}
    files |= {"project/pyproject.toml": SYSTEM, "project/backend.py": BACKEND + f"# {tmp_path}"}
    # That version of docopt has no wheel on PyPI.
    files["requirements.txt"] = "-f sources\nseven==1+own\n-e ./project\ndocopt==0.6.2"
    result, printed = answer(shared, "built", written(tmp_path, files), "--runtime", "python3.12")
    assert (
        result == ["compiled", "in a guest"] and "Building seven-1+own.tar.gz in a guest" in printed
    )

    pinned = f"seven==1+own --hash=sha256:{hashlib.sha256(source).hexdigest()}"
    written(tmp_path, {"requirements.txt": f"-f sources\n{pinned}"})
    again = shared.local("deploy", "built", tmp_path, "--runtime", "python3.12", check=False).stderr
    # The wheel stood for the archive, so pip got as far as its dependency.
    assert "in a guest" not in again and "iniconfig" in again and "--require-hashes" in again


def test_a_failed_build_and_a_pin_for_another_python_name_the_way_out(shared, tmp_path):
    files = {"app.py": "", "requirements.txt": "./broken", "broken/setup.py": "import absent"}
    failed = shared.local("deploy", "bad", written(tmp_path, files), *FLAGS, check=False).stderr
    assert "building broken.tar in a guest failed" in failed and "'absent'" in failed
    assert "--package" in failed
    for pin in ["numpy==1.26.4", "onnxruntime==1.17.0"]:
        written(tmp_path, {"requirements.txt": pin})
        failed = shared.local("deploy", "bad", tmp_path, *FLAGS, check=False).stderr
        assert "has no wheel for python3.13, only for python3.10, python3.11, python3.12" in failed
        assert "--runtime" in failed


ADDON = """
#include <node_api.h>
#include <uv.h>
NAPI_MODULE_INIT() { napi_create_int32(env, 7, &exports); return exports; }
"""


def test_npm_packages_are_built_and_their_scripts_run_in_a_guest(shared, tmp_path):
    script = f"test ! -e {tmp_path} && echo module.exports = 8 >index.js"
    target = {"targets": [{"target_name": "addon", "sources": ["addon.c"]}]}
    native = {"name": "native", "version": "1.0.0", "main": "build/Release/addon.node"}
    scripted = {"name": "scripted", "version": "1.0.0", "scripts": {"postinstall": script}}
    packed = tarred(("package/package.json", json.dumps(scripted).encode()))
    wanted = {"dependencies": {"native": "file:native", "scripted": "file:scripted.tar"}}
    files = {"package.json": json.dumps(wanted), "scripted.tar": packed}
    files |= {"native/package.json": json.dumps(native), "native/binding.gyp": json.dumps(target)}
    files["native/addon.c"] = ADDON
    files["index.js"] = "exports.handler = async () => [require('native'), require('scripted')];"
    assert answer(shared, "built", written(tmp_path, files))[0] == [7, 8]
