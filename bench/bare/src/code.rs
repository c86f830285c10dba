//! The guest's instructions. They use no stack once they are in ring 3.
#![allow(unsafe_code)]

use quickthaw_prefetch::PAGE_SIZE;

use crate::kernel::{DIRECTORY, PAGE_TABLES, START};
use crate::{EVERYTHING, IMAGE_PAGE, PEEK, ZERO_DIGIT, play};

pub const CODE_BYTES: usize = 512;

std::arch::global_asm!(
    r#"
    .pushsection .rodata.quickthaw_bare_code, "a"
    .globl quickthaw_bare_code
quickthaw_bare_code:
    mov al, 0xff                    // Mask both interrupt controllers.
    out 0x21, al
    out 0xa1, al
    lgdt [rip + 91f]
    mov eax, {page_tables}
    mov cr3, rax
    push 0x13                       // Enter ring 3 with access to ports. Interrupts are on, as in
    push 0                          // Linux, because KVM then handles slow faults in another way.
    push 0x3202
    push 0x0b
    lea rax, [rip + 10f]
    push rax
    xor ebx, ebx                    // The checksum.
    iretq

10: mov edx, 0x3f8                  // Print the checksum.
    mov ecx, 8
12: rol ebx, 4
    mov eax, ebx
    and al, 15
    add al, {digit}
    out dx, al
    dec ecx
    jnz 12b

    mov ecx, 1                      // Wait for a request.
    lea r10, [rip + 21f]
    jmp 70f
21: shr r9, 56
    mov r8d, r9d
    cmp r8d, {peek}
    jae 60f

    mov esi, {start}                // Touch the guest's own pages.
22: mov eax, [rsi]
    add esi, 4096
    cmp esi, [{directory}]
    jb 22b
    xor ebx, ebx
    cmp r8d, {everything}
    je 50f

    mov esi, [{directory} + 8 + r8 * 4 - {first} * 4]
30: mov eax, [rsi]                  // The next run: page, whether to write, length.
    add esi, 4
    mov ecx, eax
    and ecx, 0x7ff
    jz 10b
    mov r9d, eax
    shr r9d, 12
32: imul edx, r9d, 37               // The word that stands for the page.
    and edx, 511
    mov rdi, r9
    shl rdi, 12
    lea rdi, [rdi + rdx * 8 + {image}]
    test eax, 0x800
    jz 34f
    mov edx, 1
    xadd [rdi], rdx                 // One instruction, so one fault, as for a plain store.
    jmp 36f
34: mov rdx, [rdi]
36: imul ebx, ebx, 31
    add ebx, edx
    shr rdx, 32
    add ebx, edx
    inc r9d
    dec ecx
    jnz 32b
    jmp 30b

50: mov edi, {image}                // Every word of the image.
    mov esi, [{directory} + 4]
52: mov rdx, [rdi]
    imul ebx, ebx, 31
    add ebx, edx
    shr rdx, 32
    add ebx, edx
    add rdi, 8
    cmp rdi, rsi
    jb 52b
    jmp 10b

60: mov ecx, 8                      // An address and a value.
    lea r10, [rip + 61f]
    jmp 70f
61: mov esi, r9d
    shr r9, 32
    cmp r8d, {peek}
    je 62f
    mov [rsi], r9d
    xor ebx, ebx
    jmp 10b
62: mov ebx, [rsi]
    jmp 10b

70: mov edx, 0x3fd                  // Shift ecx bytes into r9 from above, and go on at r10.
72: in al, dx
    test al, 1
    jz 72b
    mov edx, 0x3f8
    in al, dx
    mov r9b, al
    ror r9, 8
    dec ecx
    jnz 70b
    jmp r10

    .balign 8, 0
90: .quad 0, 0x00affb000000ffff, 0x00cff3000000ffff
91: .word 23
    .quad {start} + (90b - quickthaw_bare_code)
    .org quickthaw_bare_code + {bytes}
    .popsection
    "#,
    start = const START,
    directory = const DIRECTORY,
    page_tables = const PAGE_TABLES,
    image = const IMAGE_PAGE * PAGE_SIZE,
    peek = const PEEK,
    everything = const EVERYTHING,
    digit = const ZERO_DIGIT,
    first = const play(0),
    bytes = const CODE_BYTES,
);

// SAFETY: the block above defines this symbol, with this size, in read-only memory.
unsafe extern "C" {
    #[link_name = "quickthaw_bare_code"]
    pub safe static CODE: [u8; CODE_BYTES];
}
