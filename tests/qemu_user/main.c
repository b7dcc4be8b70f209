// Runs the module `script` from the working folder. The one argument is the size of the heap in bytes.
#include <setjmp.h>
#include <string.h>

#include "py/builtin.h"
#include "py/gc.h"
#include "py/lexer.h"
#include "py/mperrno.h"
#include "py/runtime.h"
#include "py/stackctrl.h"

#ifdef __riscv
enum { OPENAT = 56, CLOSE = 57, READ = 63, WRITE = 64, EXIT = 93, MPROTECT = 226 };
#else
enum { OPENAT = 288, CLOSE = 9, READ = 12, WRITE = 13, EXIT = 118, MPROTECT = 82 };
#endif
enum { STDOUT = 1, WORKING_FOLDER = -100, READ_ONLY = 0, READ_WRITE_EXECUTE = 7 };
#define STACK_LIMIT 16000 // about what an ESP32 has

int system_call(int number, ...);

static char heap[4 << 20] __attribute__((aligned(16)));
static char native_code[128 << 10] __attribute__((aligned(4096)));
static size_t native_size;
static char *stack_top;

static NORETURN void quit(int status) {
    for (;;) {
        system_call(EXIT, status);
    }
}

void abort(void) {
    quit(2);
}

// The interpreter's core names this, for messages that are never asked for here.
int printf(const char *format, ...) {
    return 0;
}

void *commit_code(void *code, size_t size) {
    if (size > sizeof native_code - native_size) {
        m_malloc_fail(size);
    }
    void *home = memcpy(native_code + native_size, code, size);
    native_size += (size + 3) & ~3;
    return home;
}

mp_uint_t mp_hal_stdout_tx_strn(const char *text, size_t size) {
    return system_call(WRITE, STDOUT, text, size);
}

void mp_hal_stdout_tx_strn_cooked(const char *text, size_t size) {
    mp_hal_stdout_tx_strn(text, size);
}

// Only files have a suffix here.
mp_import_stat_t mp_import_stat(const char *path) {
    int file = system_call(OPENAT, WORKING_FOLDER, path, READ_ONLY);
    if (file < 0) {
        return MP_IMPORT_STAT_NO_EXIST;
    }
    system_call(CLOSE, file);
    return strchr(path, '.') ? MP_IMPORT_STAT_FILE : MP_IMPORT_STAT_DIR;
}

// An import reads a file to its end before it runs any of it, so one buffer serves them all.
static struct {
    int file, at, size;
    unsigned char bytes[4096];
} input;

static mp_uint_t read_byte(void *unused) {
    if (input.at >= input.size) {
        input.at = 0;
        input.size = system_call(READ, input.file, input.bytes, sizeof input.bytes);
    }
    return input.size > 0 ? input.bytes[input.at++] : MP_READER_EOF;
}

static void close_file(void *unused) {
    system_call(CLOSE, input.file);
}

void mp_reader_new_file(mp_reader_t *reader, qstr path) {
    input.file = system_call(OPENAT, WORKING_FOLDER, qstr_str(path), READ_ONLY);
    if (input.file < 0) {
        mp_raise_OSError(MP_ENOENT);
    }
    input.at = input.size = 0;
    *reader = (mp_reader_t) {NULL, read_byte, close_file};
}

mp_lexer_t *mp_lexer_new_from_file(qstr path) {
    mp_reader_t reader;
    mp_reader_new_file(&reader, path);
    return mp_lexer_new(path, reader);
}

void gc_collect(void) {
    jmp_buf registers;
    gc_collect_start();
    setjmp(registers);
    gc_collect_root((void **)registers, (stack_top - (char *)registers) / sizeof(void *));
    gc_collect_end();
}

void nlr_jump_fail(void *exception) {
    mp_obj_print_exception(&mp_plat_print, exception);
    quit(1);
}

// Linux starts a program with the count of its arguments, and then the arguments, on the stack.
void start(char **stack) {
    size_t heap_size = 0;
    for (const char *digit = stack[2]; *digit; digit++) {
        heap_size = 10 * heap_size + *digit - '0';
    }
    stack_top = (char *)stack;
    system_call(MPROTECT, native_code, sizeof native_code, READ_WRITE_EXECUTE);
    mp_stack_ctrl_init();
    mp_stack_set_limit(STACK_LIMIT);
    gc_init(heap, heap + MIN(heap_size, sizeof heap));
    mp_init();
    mp_import_name(MP_QSTR_script, mp_const_none, MP_OBJ_NEW_SMALL_INT(0));
    quit(0);
}
