"""Where a release stores functions: in a host's own store, or in a bucket.

`old` starts the release's daemon there. `new` starts today's on a copy, which a test may change.
"""

import itertools
from concurrent.futures import ThreadPoolExecutor

from harness import run
from releases import IMAGES, NEW, OLD, Host, new_home, serve

NUMBERS = itertools.count()


def copy_prefix(s3, source):
    prefix = f"copy{next(NUMBERS)}"

    def copy(key):
        s3.put(f"{prefix}/{key}", s3.get(f"{source}/{key}"))

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(copy, s3.objects(f"{source}/")))
    return prefix


class Local:
    def __init__(self, folder):
        self.home = new_home(folder)

    def old(self, **settings):
        return serve(OLD, self.home, **settings)

    def new(self, folder, **settings):
        home = new_home(folder)
        run("cp", "-al", *self.home.glob("functions"), *self.home.glob("layers"), home)
        return serve(NEW, home, **settings)


class Bucket:
    def __init__(self, folder, s3):
        self.folder, self.s3, self.prefix = folder, s3, f"origin{next(NUMBERS)}"

    def old(self, **settings):
        return Host(OLD, self.folder, IMAGES, self.s3, self.prefix, {}, settings)

    def new(self, folder, **settings):
        return Host(NEW, folder, IMAGES, self.s3, copy_prefix(self.s3, self.prefix), {}, settings)
