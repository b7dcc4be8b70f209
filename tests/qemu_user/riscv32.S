/* Start-up, system calls and setjmp for 32-bit RISC-V. */
    .text
    .globl _start, system_call, setjmp, longjmp

_start:
    mv a0, sp
    j start

/* Linux takes the number in a7, and the arguments from a0 on. */
system_call:
    mv a7, a0
    mv a0, a1
    mv a1, a2
    mv a2, a3
    li a3, 0
    ecall
    ret

.macro each_saved_register instruction
    .set offset, 0
    .irp register, ra, sp, s0, s1, s2, s3, s4, s5, s6, s7, s8, s9, s10, s11
    \instruction \register, offset(a0)
    .set offset, offset + 4
    .endr
.endm

setjmp:
    each_saved_register sw
    li a0, 0
    ret

longjmp:
    each_saved_register lw
    li a0, 1
    ret
