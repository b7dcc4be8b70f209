// Runs the module `script` from the emulator's working folder, through semihosting.
// The one argument is the size of the heap in bytes.
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "py/builtin.h"
#include "py/gc.h"
#include "py/lexer.h"
#include "py/mperrno.h"
#include "py/mphal.h"
#include "py/runtime.h"
#include "py/stackctrl.h"
#include "shared/runtime/gchelper.h"

#define HEAP ((char *)0x20000000) // 4 MiB of SRAM
#define STACK_LIMIT 8000          // about what an RP2040 has
#define CCR (*(volatile uint32_t *)0xE000ED14)
#define CCR_UNALIGN_TRP 8
#define TIMER ((volatile uint32_t *)0x40000000)
enum { CONTROL, VALUE, RELOAD, EXPIRED };

extern void _start(void);

static void fault(void) {
    fputs("hard fault\n", stderr);
    _exit(3);
}

__attribute__((section(".vectors"), used)) static void *const vectors[] = {(void *)0x400000, _start, fault, fault};

// count(function, *arguments) -> (instructions, result)
// Under `-icount shift=7` an instruction takes 128 ns, or 3.2 ticks of the timer, so rounding is exact.
static mp_obj_t count(size_t n_args, const mp_obj_t *args) {
    gc_collect();
    TIMER[CONTROL] = 0;
    TIMER[RELOAD] = TIMER[VALUE] = UINT32_MAX;
    TIMER[EXPIRED] = 1;
    TIMER[CONTROL] = 9; // run, and note an expiry
    uint32_t start = TIMER[VALUE];
    mp_obj_t result = mp_call_function_n_kw(args[0], n_args - 1, 0, args + 1);
    uint64_t ticks = start - TIMER[VALUE];
    if (TIMER[EXPIRED]) {
        mp_raise_ValueError(MP_ERROR_TEXT("more than 1.3G instructions"));
    }
    return mp_obj_new_tuple(2, (mp_obj_t[]) {mp_obj_new_int_from_uint((ticks * 5 + 8) / 16), result});
}
static MP_DEFINE_CONST_FUN_OBJ_VAR(count_obj, 1, count);

static const mp_rom_map_elem_t emulator_table[] = {{MP_ROM_QSTR(MP_QSTR_count), MP_ROM_PTR(&count_obj)}};
static MP_DEFINE_CONST_DICT(emulator_globals, emulator_table);
const mp_obj_module_t emulator_module = {{&mp_type_module}, (mp_obj_dict_t *)&emulator_globals};
MP_REGISTER_MODULE(MP_QSTR_emulator, emulator_module);

mp_uint_t mp_hal_stdout_tx_strn(const char *text, size_t size) {
    return fwrite(text, 1, size, stdout);
}

void mp_hal_stdout_tx_strn_cooked(const char *text, size_t size) {
    mp_hal_stdout_tx_strn(text, size);
}

// Semihosting cannot tell a folder from a file, but only files have a suffix here.
mp_import_stat_t mp_import_stat(const char *path) {
    int file = open(path, O_RDONLY);
    if (file < 0) {
        return MP_IMPORT_STAT_NO_EXIST;
    }
    close(file);
    return strchr(path, '.') ? MP_IMPORT_STAT_FILE : MP_IMPORT_STAT_DIR;
}

static mp_uint_t read_byte(void *file) {
    int byte = getc(file);
    return byte == EOF ? MP_READER_EOF : byte;
}

static void close_file(void *file) {
    fclose(file);
}

void mp_reader_new_file(mp_reader_t *reader, qstr path) {
    FILE *file = fopen(qstr_str(path), "rb");
    if (!file) {
        mp_raise_OSError(MP_ENOENT);
    }
    *reader = (mp_reader_t) {file, read_byte, close_file};
}

mp_lexer_t *mp_lexer_new_from_file(qstr path) {
    mp_reader_t reader;
    mp_reader_new_file(&reader, path);
    return mp_lexer_new(path, reader);
}

void gc_collect(void) {
    gc_collect_start();
    gc_helper_collect_regs_and_stack();
    gc_collect_end();
}

void nlr_jump_fail(void *exception) {
    mp_obj_print_exception(&mp_plat_print, exception);
    exit(1);
}

int main(int argc, char **argv) {
    CCR |= CCR_UNALIGN_TRP; // The emulated core is an M3; an M0+ faults on unaligned access.
    mp_stack_ctrl_init();
    mp_stack_set_limit(STACK_LIMIT);
    gc_init(HEAP, HEAP + atoi(argv[1]));
    mp_init();
    mp_import_name(MP_QSTR_script, mp_const_none, MP_OBJ_NEW_SMALL_INT(0));
    return 0;
}
