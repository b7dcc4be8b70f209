// What xtensa.S and riscv32.S implement.
#pragma once

typedef unsigned jmp_buf[16];
int setjmp(jmp_buf) __attribute__((returns_twice));
void longjmp(jmp_buf, int) __attribute__((noreturn));
