// The language features of a stock board, less floats, and no peripherals.
#include <stddef.h>
#include <stdint.h>

#define MICROPY_CONFIG_ROM_LEVEL MICROPY_CONFIG_ROM_LEVEL_EXTRA_FEATURES
// MicroPython 1.23 knows no RISC-V, but runs its code from a file that is labelled as this.
#define MICROPY_EMIT_XTENSAWIN 1
#define MICROPY_NLR_SETJMP 1
#define MICROPY_ENABLE_GC 1
#define MICROPY_LONGINT_IMPL MICROPY_LONGINT_IMPL_MPZ
#define MICROPY_PERSISTENT_CODE_LOAD 1
#define MICROPY_HAS_FILE_READER 1

#define MICROPY_ENABLE_FINALISER 0
#define MICROPY_HELPER_REPL 0
#define MICROPY_KBD_EXCEPTION 0
#define MICROPY_PY_BUILTINS_HELP 0
#define MICROPY_PY_BUILTINS_INPUT 0
#define MICROPY_PY_IO 0
#define MICROPY_PY_SYS_STDFILES 0
#define MICROPY_PY_UCTYPES 0

#define MICROPY_PY_SYS_PLATFORM "qemu-user"
#define MICROPY_HW_BOARD_NAME "qemu-user"
#define MICROPY_HW_MCU_NAME "emulated"
#define MP_STATE_PORT MP_STATE_VM
#define MP_SSIZE_MAX INTPTR_MAX
#define alloca(size) __builtin_alloca(size)

// As on an ESP32, native code is moved out of the heap.
void *commit_code(void *code, size_t size);
#define MP_PLAT_COMMIT_EXEC(code, size, relocation) commit_code(code, size)

typedef intptr_t mp_int_t;
typedef uintptr_t mp_uint_t;
typedef long mp_off_t;
