"""Becomes a command, within limits that all its children inherit.

confine.py [cgroup=FOLDER] [descriptors=N] [refused=SYSTEM_CALL_NUMBER]... -- COMMAND...
"""

import ctypes
import errno
import os
import resource
import signal
import struct
import sys

# A VM that hangs has failed. The alarm outlasts `exec`.
SECONDS = 30


def refuse(number):
    """Installs a seccomp filter, as a container engine does."""
    load_number, jump_if_equal, answer = 0x20, 0x15, 0x06
    fail, allow = 0x50000 | errno.EPERM, 0x7FFF0000
    program = [(load_number, 0, 0, 0), (jump_if_equal, 0, 1, number)]
    program += [(answer, 0, 0, fail), (answer, 0, 0, allow)]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    set_seccomp, filter_mode = 22, 2
    described = struct.pack("HP", len(program), ctypes.addressof(code))
    assert ctypes.CDLL(None).prctl(set_seccomp, filter_mode, described) == 0


end = sys.argv.index("--")
signal.signal(signal.SIGPIPE, signal.SIG_DFL)
signal.alarm(SECONDS)
for name, value in (setting.split("=", 1) for setting in sys.argv[1:end]):
    if name == "cgroup":
        with open(f"{value}/cgroup.procs", "w") as members:
            members.write("0")
    elif name == "descriptors":
        resource.setrlimit(resource.RLIMIT_NOFILE, (int(value), int(value)))
    else:
        refuse(int(value))
os.execvp(sys.argv[end + 1], sys.argv[end + 1 :])
