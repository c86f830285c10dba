"""Becomes a command, within limits that all its children inherit.

confine.py seconds=N cgroup=FOLDER [descriptors=N] -- COMMAND...
"""

import os
import resource
import signal
import sys

end = sys.argv.index("--")
limits = dict(setting.split("=", 1) for setting in sys.argv[1:end])
# A VM that hangs has failed. The alarm outlasts `exec`.
signal.alarm(int(limits["seconds"]))
with open(f"{limits['cgroup']}/cgroup.procs", "w") as members:
    members.write("0")
if "descriptors" in limits:
    resource.setrlimit(resource.RLIMIT_NOFILE, (int(limits["descriptors"]),) * 2)
os.execvp(sys.argv[end + 1], sys.argv[end + 1 :])
