"""Archives and container images, which are untrusted."""

import gzip
import hashlib
import io
import json
import os
import tarfile
import zipfile

import pytest
from harness import FLAGS, ROOT, TOKEN, run, zipped

EXAMPLE = ROOT / "examples/wordcount"


def tarred(*entries):
    """Each entry is a name with contents, or a name with a type and a link's target."""
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name, *rest in entries:
            info = tarfile.TarInfo(name)
            if len(rest) == 2:
                info.type, info.linkname = rest
                archive.addfile(info)
            else:
                info.size, info.mode = len(rest[0]), 0o755
                archive.addfile(info, io.BytesIO(rest[0]))
    return buffer.getvalue()


def declaring(size, kind=tarfile.REGTYPE):
    info = tarfile.TarInfo("large")
    info.size, info.type = size, kind
    return info.tobuf(tarfile.GNU_FORMAT)


def saved(*layers, architecture="amd64", tampered=False, **config):
    """An image as `docker save` writes it."""
    digests = [f"sha256:{hashlib.sha256(layer).hexdigest()}" for layer in layers]
    description = {"os": "linux", "architecture": architecture, "rootfs": {"diff_ids": digests}}
    files = [(f"{n}/layer.tar", layer + b"\0" * tampered) for n, layer in enumerate(layers)]
    manifest = [{"Config": "config.json", "Layers": [name for name, _ in files]}]
    files.append(("config.json", json.dumps(description | {"config": config}).encode()))
    return tarred(("manifest.json", json.dumps(manifest).encode()), *files)


def test_bad_archives_are_refused_and_write_nothing_outside(daemon, tmp_path):
    (secret := tmp_path / "secret").write_text("kept")
    link = zipfile.ZipInfo("app.py")
    link.external_attr = 0o120777 << 16
    up = "../" * 12 + str(tmp_path)[1:]
    chain = [("a/b", tarfile.SYMTYPE, ".."), ("c", tarfile.SYMTYPE, "a/b/..")]
    for archive, cause in [
        (b"", "not a folder, a zip archive or a tar archive"),
        (zipped({"app.py": "x" * 1000})[:-30], "cannot unpack the archive"),
        (gzip.compress(tarred(("app.py", b"x")))[:-4], "cannot unpack the archive"),
        (zipped({f"{up}/new": "x"}), "must be relative"),
        (zipped({"..\\new": "x"}), "must be relative"),
        (zipped({link: str(secret)}), "leads out"),
        (tarred((f"{tmp_path}/new", b"x")), "must be relative"),
        (tarred(("out", tarfile.SYMTYPE, up), ("out/new", b"x")), "leads out"),
        (tarred(*chain, ("c/new", b"x")), "leads out"),
        (tarred(("app.py", tarfile.LNKTYPE, str(secret))), "must be relative"),
        (tarred(("pipe", tarfile.FIFOTYPE, "")), "neither a file"),
        (declaring(11 << 30), "over the limit"),
        (gzip.compress(declaring(1 << 30, tarfile.GNUTYPE_LONGNAME) + bytes(4 << 20)), "oversized"),
        (saved(tarred(), architecture="arm64"), "linux/arm64"),
        (saved(tarred()), "neither an ENTRYPOINT nor a CMD"),
        (saved(tarred(), tampered=True, Cmd=["x"]), "does not match its digest"),
        (saved(tarred((f"{up}/new", b"x")), Cmd=["x"]), "must be relative"),
        (saved(tarred((".wh...", b"")), Cmd=["x"]), "names no file"),
    ]:
        refused = daemon.deploy("bad", archive)
        assert refused.status_code == 400 and cause in refused.json()["message"], refused.text
    for name in ["%2E%2E%2Fworker", "a%20b", "%3Cb%3E", "x" * 65]:
        assert daemon.deploy(name, b"").status_code == 400
    assert os.listdir(tmp_path) == ["secret"] and secret.read_text() == "kept"
    assert sorted(os.listdir(daemon.home / "functions")) == ["single", "worker"]


def test_requirements_cannot_show_the_daemons_secret(daemon):
    for line in ["-r ../../../../../token", f"-c '{daemon.home}/token'", "${QUICKTHAW_HOME}"]:
        refused = daemon.deploy("bad", zipped({"app.py": "", "requirements.txt": line}))
        assert refused.status_code == 400, refused.text
        assert refused.json()["message"].startswith("requirements.txt, line 1: ")
        assert TOKEN not in refused.text and str(daemon.home) not in refused.text


@pytest.fixture(scope="module")
def layout(tmp_path_factory):
    layout = tmp_path_factory.mktemp("image") / "layout"
    run(EXAMPLE / "build", layout, env=os.environ | {"PROFILE": "dev"})
    return layout


@pytest.mark.parametrize("form", ["oci", "docker-archive"])
def test_the_rust_example_runs_from_its_image(daemon, layout, tmp_path, form):
    options = ["--dest-compress", "--dest-compress-format", "zstd"] if form == "oci" else []
    image = tmp_path / "image"
    run("skopeo", "--insecure-policy", "copy", *options, f"oci:{layout}:latest", f"{form}:{image}")
    daemon.cli("deploy", "words", image, *FLAGS, "--event", EXAMPLE / "sample.json")
    counted = daemon.cli("invoke", "words", "--event", EXAMPLE / "event.json")
    # The image's own environment names "the" as a word to ignore.
    assert json.loads(counted.stdout) == {"first": 1, "is": 1, "slow": 1, "start": 2}
    assert daemon.invoke({}, "words").json()["errorMessage"] == "the event has no text"
    described = daemon.boto().get_function(FunctionName="words")["Configuration"]
    assert (described["PackageType"], described["Handler"]) == ("Image", "wordcount")


def test_layers_stack_with_whiteouts_and_links_stay_inside(daemon, tmp_path):
    (tmp_path / "victim").write_text("kept")
    lower = tarred(
        ("bin/busybox", open("/bin/busybox", "rb").read()),
        ("bin/find", tarfile.LNKTYPE, "bin/busybox"),
        *[(f"app/{name}", b"") for name in ["kept", "gone", "opaque/old", "opaque/deep/old"]],
        (f"{str(tmp_path)[1:]}/victim", b""),
        ("link", tarfile.SYMTYPE, "/app/../../app"),
        ("out", tarfile.SYMTYPE, str(tmp_path)),
        ("/run/ko/data", b""),
    )
    upper = tarred(
        *[(f"app/{name}", b"") for name in [".wh.gone", "opaque/deep/new", "opaque/.wh..wh..opq"]],
        ("link/linked", b""),
        ("out/new", b""),
        ("out/.wh.victim", b""),
    )
    command = {"Entrypoint": ["find", ".", "/run/ko/"], "Cmd": ["-type", "f"]}
    # This program is no runtime, so the deploy fails and quotes what it printed.
    message = daemon.deploy("find", saved(lower, upper, WorkingDir="/app", **command)).json()
    printed = {line.removeprefix("  | ") for line in message["message"].split("\n")[1:]}
    assert printed == {"./kept", "./opaque/deep/new", "./linked", "/run/ko/data"}, message
    assert os.listdir(tmp_path) == ["victim"]


def test_a_folder_arrives_as_a_local_deploy_would_take_it(daemon, tmp_path):
    (deep := tmp_path / ("long" * 30) / "data").mkdir(parents=True)
    (deep / "value").write_text("linked")
    (tmp_path / "absolute").symlink_to(deep / "value")
    (tmp_path / ".git").mkdir()
    (tmp_path / "app.py").write_text(
        "import os\nhandler = lambda *_: [open('absolute').read(), os.path.exists('.git')]"
    )
    daemon.cli("deploy", "links", tmp_path, *FLAGS)
    assert daemon.invoke({}, "links").json() == ["linked", False]

    (tmp_path / "out").symlink_to("/etc/passwd")
    refused = daemon.cli("deploy", "links", tmp_path, *FLAGS, check=False)
    assert refused.stderr.endswith(f"{tmp_path}/out: this link leads out of the folder\n")


def test_any_handler_replaces_an_images_command(daemon, tmp_path):
    layer = tarred(("bin/echo", open("/bin/busybox", "rb").read()))
    (image := tmp_path / "image").write_bytes(saved(layer, Entrypoint=["echo"], Cmd=["own"]))
    for flags, printed in [([], "own"), (["--handler", "app.handler"], "app.handler")]:
        failed = daemon.cli("deploy", "echo", image, *FLAGS, *flags, check=False)
        assert failed.stderr.endswith(f"  | {printed}\n"), failed.stderr


def test_an_images_entry_point_can_be_a_server(daemon):
    layer = tarred(("bin/httpd", open("/bin/busybox", "rb").read()), ("www/index.html", b"hi"))
    image = saved(layer, Entrypoint=["httpd", "-f", "-p", "81"], WorkingDir="/www")
    daemon.deploy("web", image, port=81).raise_for_status()
    assert daemon.call("GET", "/fn/web").text == "hi"
