"""The two ways in which a careful package keeps a child of `fork` from repeating its parent."""

import os

_pool = []
os.register_at_fork(after_in_child=_pool.clear)


def draw():
    if not _pool:
        _pool.extend(os.urandom(16) for _ in range(100))
    return _pool.pop()


class Checking:
    def __init__(self):
        self.reset()

    def reset(self):
        self.pid = os.getpid()
        self.prefix = os.urandom(16)

    def draw(self):
        if self.pid != os.getpid():
            self.reset()
        return self.prefix
