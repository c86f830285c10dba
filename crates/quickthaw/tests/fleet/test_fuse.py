"""What `doctor` says about FUSE to a user other than root, on hosts that allow more or less."""

import json
import os
import shutil
import tempfile
from pathlib import Path

import pytest
import store
from harness import BINARY, environment, run

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="it takes root to become another user")

# In a mount namespace, so that the host keeps its own /dev, /tmp and /mnt.
SETUP = """
set -e
mount -t tmpfs none /mnt
mkdir /mnt/files
mount --bind . /mnt/files
mount -t tmpfs none /tmp
mount -t tmpfs none /dev
mknod -m 666 /dev/null c 1 3
mknod -m 666 /dev/fuse c 10 229
cd /
"""
NOBODY = "setpriv --reuid 65534 --regid 65534 --clear-groups"

# Stands in for Ubuntu's AppArmor profile, which the kernel here need not support.
CONFINED = """#!/bin/sh
case "$*" in
*noatime*) ;;
-h | *"-- $PERMITTED/"*) exec fusermount3 "$@" ;;
esac
echo "fusermount3: mount failed: Permission denied" >&2
exit 1
"""
CONFINE = "export FUSERMOUNT_PATH=/mnt/files/confined PERMITTED="


@pytest.fixture(scope="module")
def files():
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o755)
        shutil.copy(BINARY, Path(name) / "quickthaw")
        (Path(name) / "confined").write_text(CONFINED)
        (Path(name) / "confined").chmod(0o755)
        yield name


@pytest.mark.parametrize(
    ("host", "flags", "hint"),
    [
        ("", "", None),
        (f"{CONFINE}/tmp", "", None),
        (f"{CONFINE}/nowhere", "", "apparmor.d/local/fusermount3"),
        ("export FUSERMOUNT_PATH=/mnt/absent", "", "install fuse3"),
        ("rm /dev/fuse", "", "modprobe fuse"),
        ("chmod 600 /dev/fuse", "", "chmod 666"),
        ("", "--no-new-privs", "DynamicUser=no"),
        ("", "--bounding-set -sys_admin", "CAP_SYS_ADMIN"),
    ],
)
def test_fuse_works_or_doctor_names_the_cure(files, s3, host, flags, hint):
    doctor = f"{NOBODY} {flags} /mnt/files/quickthaw doctor --json || true"
    leftovers = "ls -A /tmp >&2; grep -E '^quickthaw /(mnt|tmp)/' /proc/mounts >&2"
    script = "\n".join([SETUP, host, doctor, leftovers])
    env = environment("/mnt/store", **store.variables(s3.port, "fuse"))
    done = run("unshare", "--mount", "sh", "-c", script, cwd=files, env=env, check=False)
    assert done.stderr == ""
    (check,) = [
        check for check in json.loads(done.stdout)["checks"] if check["name"] == "on-demand"
    ]
    assert check["ok"] == (hint is None), check
    assert hint is None or hint in check["fix"]
