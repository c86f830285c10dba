//! What the C library would provide: the entry point, memory, and the functions that compilers call.
#![allow(unsafe_code)]

use alloc::boxed::Box;
use core::alloc::{GlobalAlloc, Layout};
use core::arch::global_asm;
use core::ptr::{self, null_mut};
use core::sync::atomic::Ordering::{AcqRel, Relaxed};
use core::sync::atomic::{AtomicI32, AtomicPtr, AtomicUsize};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

use crate::{Invocation, Strings, sys};

global_asm!(
    ".globl _start, memcpy, memmove, memset, memcmp, bcmp, strlen",
    // Or GNU ld would leave them to a dynamic loader, because the C library has the same names.
    ".hidden memcpy, memmove, memset, memcmp, bcmp, strlen",
    "_start: mov rdi, rsp; call {start}",
    "memmove: mov rax, rdi; sub rax, rsi; cmp rax, rdx; jae memcpy",
    "    mov rax, rdi",
    "2:  mov cl, [rsi + rdx - 1]; mov [rdi + rdx - 1], cl; dec rdx; jnz 2b; ret",
    "memcpy: mov rax, rdi; mov rcx, rdx; rep movsb; ret",
    "memset: mov r8, rdi; mov eax, esi; mov rcx, rdx; rep stosb; mov rax, r8; ret",
    "bcmp:",
    "memcmp: xor ecx, ecx; xor eax, eax",
    "3:  cmp rcx, rdx; je 4f; movzx eax, byte ptr [rdi + rcx]; movzx r8d, byte ptr [rsi + rcx]",
    "    inc rcx; sub eax, r8d; jz 3b",
    "4:  ret",
    "strlen: mov rax, -1",
    "5:  inc rax; cmp byte ptr [rdi + rax], 0; jne 5b; ret",
    start = sym start,
);

/// For the panic handler, which takes it.
static INVOCATION: AtomicPtr<Invocation> = AtomicPtr::new(null_mut());
static PID: AtomicI32 = AtomicI32::new(0);

unsafe extern "C" fn start(stack: *const usize) -> ! {
    // SAFETY: the kernel leaves the number of arguments here, and then the two lists.
    let lists = unsafe { (Strings::at(stack.add(1)), Strings::at(stack.add(*stack + 2))) };
    let invocation = &*Box::leak(Box::new(Invocation::new(lists.0, lists.1)));
    INVOCATION.store(ptr::from_ref(invocation).cast_mut(), Relaxed);
    PID.store(rustix::process::getpid().as_raw_pid(), Relaxed);
    crate::main(invocation)
}

/// Not even a bug of ours may stop the launch.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    if rustix::process::getpid().as_raw_pid() == PID.load(Relaxed)
        // SAFETY: it is null or was leaked.
        && let Some(invocation) = unsafe { INVOCATION.swap(null_mut(), Relaxed).as_ref() }
    {
        invocation.exec_program();
    }
    sys::exit(126)
}

const ARENA_BYTES: usize = 1 << 20;
const PAGE_BYTES: usize = 4096;

#[repr(align(4096))]
struct Arena([u8; ARENA_BYTES]);

static mut ARENA: Arena = Arena([0; ARENA_BYTES]);

/// Of the arena it takes only the newest block back. The launcher and its helper allocate little.
struct Bump(AtomicUsize);

#[global_allocator]
static ALLOCATOR: Bump = Bump(AtomicUsize::new(0));

// SAFETY: each block is a part of the arena that nobody else holds, or a new mapping. Both start at
// a page boundary.
unsafe impl GlobalAlloc for Bump {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let start = |used: usize| used.next_multiple_of(layout.align());
        let end = |used| Some(start(used) + layout.size()).filter(|&end| end <= ARENA_BYTES);
        if layout.align() > PAGE_BYTES {
            return null_mut();
        }
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the offset is within the arena, and a new mapping disturbs nothing.
        unsafe {
            match self.0.try_update(AcqRel, Relaxed, end) {
                Ok(used) => (&raw mut ARENA.0).cast::<u8>().add(start(used)),
                Err(_) => mmap_anonymous(null_mut(), layout.size(), access, MapFlags::PRIVATE)
                    .map_or(null_mut(), <*mut _>::cast),
            }
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        match block.addr().wrapping_sub((&raw const ARENA).addr()) {
            start @ 0..ARENA_BYTES => {
                _ = self.0.compare_exchange(start + layout.size(), start, AcqRel, Relaxed);
            }
            // SAFETY: a block outside the arena is a mapping of its own.
            _ => _ = unsafe { munmap(block.cast(), layout.size()) },
        }
    }
}
