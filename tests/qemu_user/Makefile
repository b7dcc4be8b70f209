# MicroPython as a Linux program without a C library, for qemu-user. tools/components/qemu-user.sh passes
# SOURCE (a MicroPython tree), BUILD and ARCH (xtensa or riscv32), and puts hashlib.c of tests/cortex_m here.
include $(SOURCE)/py/mkenv.mk
include $(TOP)/py/py.mk

# Only the C library's headers are used, and they serve both architectures.
HEADERS := $(dir $(shell dpkg -L picolibc-riscv64-unknown-elf | grep -m1 'elf/include/string.h'))
ifeq ($(ARCH),xtensa)
CC = bash xtensa-cc.sh -w -fno-tree-loop-distribute-patterns
LINK = xtensa-lx106-elf-ld --no-relax -Ttext=0x400000
ARITHMETIC = $(BUILD)/arithmetic.o
else
CC = riscv64-unknown-elf-gcc -march=rv32imc -mabi=ilp32 -mno-relax
LINK = riscv64-unknown-elf-gcc -march=rv32im -mabi=ilp32 -nostdlib
LIBS = -lgcc
endif

CFLAGS += -std=gnu99 -O1 -ffreestanding -DNDEBUG -Iinclude -I. -I$(TOP) -I$(BUILD) -isystem $(HEADERS)
SRC_QSTR += main.c hashlib.c
OBJ = $(PY_CORE_O) $(ARITHMETIC) $(addprefix $(BUILD)/, main.o hashlib.o $(ARCH).o shared/libc/string0.o)

$(BUILD)/micropython: $(OBJ)
	$(Q)$(LINK) -o $@ $^ $(LIBS)

include $(TOP)/py/mkrules.mk
