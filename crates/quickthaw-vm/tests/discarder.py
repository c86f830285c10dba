"""Hands its memory to a fault handler as Firecracker does, and discards parts during prefetch."""

import ctypes
import fcntl
import json
import mmap
import socket
import struct
import sys
import threading

PAGE = mmap.PAGESIZE
SYS_USERFAULTFD, UFFDIO_API, UFFDIO_REGISTER, EVENT_REMOVE = 323, 0xC018AA3F, 0xC020AA00, 8
libc = ctypes.CDLL(None)
pages = int(sys.argv[1])
memory = mmap.mmap(-1, pages * PAGE, flags=mmap.MAP_PRIVATE)
address = ctypes.addressof(ctypes.c_char.from_buffer(memory))

descriptor = libc.syscall(SYS_USERFAULTFD, 0)
fcntl.ioctl(descriptor, UFFDIO_API, struct.pack("3Q", 0xAA, EVENT_REMOVE, 0))
fcntl.ioctl(descriptor, UFFDIO_REGISTER, struct.pack("4Q", address, len(memory), 1, 0))
region = {"base_host_virt_addr": address, "size": len(memory), "offset": 0, "page_size": PAGE}
handler = socket.socket(socket.AF_UNIX)
handler.connect(sys.argv[2])
socket.send_fds(handler, [json.dumps([region]).encode()], [descriptor])


def discard():
    for page in range(pages - 3, 0, -8):
        libc.madvise(ctypes.c_void_p(address + page * PAGE), 2 * PAGE, mmap.MADV_DONTNEED)


# Faults, discards and the handler's prefetching all run at once.
discarder = threading.Thread(target=discard)
discarder.start()
scratch = ctypes.create_string_buffer(1)
for page in range(pages - 1, 0, -5):
    libc.memcpy(scratch, ctypes.c_void_p(address + page * PAGE), 1)
discarder.join()
sys.stdout.buffer.write(memory[::PAGE])
