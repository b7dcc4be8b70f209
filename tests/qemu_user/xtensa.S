/* Start-up, system calls and setjmp for Xtensa's windowed ABI. Every call in the program is a call8. */
    .text
    .globl _start, system_call, setjmp, longjmp

    .p2align 2
_start:
    mov a10, a1
    movi a0, 0
    /* Make a frame, and a caller's stack pointer below it, for the first window that overflows. */
    addi a1, a1, -64
    addi a3, a1, 48
    addi a4, a1, -16
    s32i a3, a4, 4
    call8 start

/* Linux takes the number in a2, and the arguments in a6, a3, a4 and a5. */
    .p2align 2
system_call:
    entry a1, 32
    mov a6, a3
    mov a3, a4
    mov a4, a5
    movi a5, 0
    .byte 0, 0x50, 0 /* syscall */
    retw

/* Calls itself a2 times. Sixteen calls push every register window out to the stack. */
    .p2align 2
spill:
    entry a1, 32
    beqz a2, 1f
    addi a10, a2, -1
    call8 spill
1:
    retw

.macro copy_four_words from, from_offset, to, to_offset
    .irp word, 0, 4, 8, 12
    l32i a7, \from, \from_offset + \word
    s32i a7, \to, \to_offset + \word
    .endr
.endm

/* A jmp_buf has the caller's a0 to a3, those of its own caller, the caller's a4 to a7, and the return address. */
    .p2align 2
setjmp:
    entry a1, 32
    movi a10, 16
    call8 spill
    addi a3, a1, -16
    copy_four_words a3, 0, a2, 0
    l32i a3, a2, 4
    addi a3, a3, -16
    copy_four_words a3, 0, a2, 16
    l32i a3, a2, 20
    addi a3, a3, -32
    copy_four_words a3, 0, a2, 32
    s32i a0, a2, 48
    movi a2, 0
    retw

    .p2align 2
longjmp:
    entry a1, 32
    movi a10, 16
    call8 spill
    addi a3, a1, -16
    copy_four_words a2, 0, a3, 0
    l32i a3, a2, 4
    addi a3, a3, -16
    copy_four_words a2, 16, a3, 0
    l32i a3, a2, 20
    addi a3, a3, -32
    copy_four_words a2, 32, a3, 0
    l32i a0, a2, 48
    movi a2, 1
    retw
