"""Keeps Quickthaw's agent from moving this process's memory into huge pages before the snapshot.

The agent uses `MADV_COLLAPSE`, which fails for a process that has turned huge pages off. They are
off only across the snapshot, so the function itself gets those that it would get anywhere.
"""

import ctypes

from snapshot_restore_py import register_after_restore, register_before_snapshot

PR_SET_THP_DISABLE = 41


def disable_huge_pages(are_off: bool) -> None:
    arguments = map(ctypes.c_ulong, [are_off, 0, 0, 0])
    if ctypes.CDLL(None, use_errno=True).prctl(PR_SET_THP_DISABLE, *arguments):
        raise OSError(ctypes.get_errno(), "cannot switch huge pages")


register_before_snapshot(lambda: disable_huge_pages(True))
register_after_restore(lambda: disable_huge_pages(False))
