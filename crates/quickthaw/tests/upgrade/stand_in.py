"""Takes a snapshot's memory as Firecracker does, and reads it as a guest would.

    stand_in.py MEMORY [UFFD_SOCKET]

It starts on a line of input, or on its end. It prints what it read, and its mappings, as JSON.
"""

import ctypes
import fcntl
import json
import mmap
import os
import socket
import struct
import sys
import threading
import zlib

PAGE = mmap.PAGESIZE
MAP_NORESERVE = 0x4000
SYS_USERFAULTFD, UFFDIO_API, UFFDIO_REGISTER, EVENT_REMOVE = 323, 0xC018AA3F, 0xC020AA00, 8
# Scattered, so that they are worth packing. The last ones are zero.
TOUCHED = range(512, 6000, 11)


def checksum(memory):
    return zlib.crc32(b"".join(memory[page * PAGE : (page + 1) * PAGE] for page in TOUCHED))


def address_of(memory):
    return ctypes.addressof(ctypes.c_char.from_buffer(memory))


def served(size, path):
    memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    address, descriptor = address_of(memory), ctypes.CDLL(None).syscall(SYS_USERFAULTFD, 0)
    fcntl.ioctl(descriptor, UFFDIO_API, struct.pack("3Q", 0xAA, EVENT_REMOVE, 0))
    fcntl.ioctl(descriptor, UFFDIO_REGISTER, struct.pack("4Q", address, size, 1, 0))
    region = {"base_host_virt_addr": address, "size": size, "offset": 0, "page_size": PAGE}
    handler = socket.socket(socket.AF_UNIX)
    handler.connect(path)
    socket.send_fds(handler, [json.dumps([region]).encode()], [descriptor])
    handler.detach()
    return memory


def mapped_files(memory):
    """Anonymous memory has the name ''."""
    start, names = address_of(memory), set()
    with open("/proc/self/maps") as maps:
        for line in maps:
            span, *_, name = line.rstrip("\n").split(" ", 5)
            if start <= int(span.partition("-")[0], 16) < start + len(memory):
                names.add(name.strip())
    return sorted(names)


def main(path, handler=None):
    sys.stdin.readline()
    if handler:
        memory = served(os.path.getsize(path), handler)
    else:
        memory = mmap.mmap(os.open(path, os.O_RDONLY), 0, flags=mmap.MAP_PRIVATE | MAP_NORESERVE)
    # Firecracker's load ends when it starts its first vCPU thread.
    threading.Thread().start()
    print(json.dumps({"checksum": checksum(memory), "files": mapped_files(memory)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
