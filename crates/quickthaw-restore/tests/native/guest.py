"""Maps a memory file as Firecracker does, and touches the pages that it is told to."""

import ctypes
import mmap
import os
import resource
import socket
import struct
import sys
import threading
import time

PAGE = mmap.PAGESIZE
FLAGS = mmap.MAP_PRIVATE | 0x4000  # MAP_NORESERVE

host = socket.socket(fileno=int(sys.argv[1]))
memory, *drives = (os.open(path, os.O_RDONLY) for path in sys.argv[2:])
commands = host.makefile("rb")


def answer(*words):
    host.sendall(struct.pack(f"{len(words)}Q", *words))


def faults():
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_minflt, usage.ru_majflt


answer(0)
split, *restored_pages = (int(word) * PAGE for word in commands.readline().split())
size = os.fstat(memory).st_size
regions = [mmap.mmap(memory, split, FLAGS)]
if split < size:
    regions.append(mmap.mmap(memory, size - split, FLAGS, offset=split))
low = regions[0]
# Firecracker writes to a few pages as it restores its devices, and then starts a vCPU's thread.
for offset in restored_pages:
    regions[offset >= split][offset - split * (offset >= split)] = 0xDD
threading.Thread().start()
answer(ctypes.addressof(ctypes.c_char.from_buffer(low)))

for line in commands:
    command, *bounds = line.split()
    if command == b"dump":
        for region in regions:
            host.sendall(region)
        continue
    bounds = list(map(int, bounds))
    pairs = zip(bounds[::2], bounds[1::2], strict=True)
    pages = [page for pair in pairs for page in range(*pair)]
    minor, major = faults()
    for page in pages:
        if command == b"drive":
            os.pread(drives[0], 1, page * PAGE)
        elif command == b"write":
            low[page * PAGE] = 1
        elif command == b"read":
            low[page * PAGE]
        elif command == b"crawl":
            missed = faults()[1]
            low[page * PAGE]
            if faults()[1] > missed:
                time.sleep(0.001)
    answer(faults()[0] - minor, faults()[1] - major)
