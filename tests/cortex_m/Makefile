# MicroPython for QEMU's mps2-an385, compiled as for a Cortex-M0+. tools/components/cortex-m.sh passes
# SOURCE (a MicroPython tree) and BUILD.
include $(SOURCE)/py/mkenv.mk
CROSS_COMPILE = arm-none-eabi-
include $(TOP)/py/py.mk

CPU = -mthumb -mcpu=cortex-m0plus
CFLAGS += $(CPU) -std=gnu99 -Os -Wall -DNDEBUG -I. -I$(TOP) -I$(BUILD)
SRC_QSTR += main.c hashlib.c
OBJ = $(PY_CORE_O) $(addprefix $(BUILD)/, main.o hashlib.o)
OBJ += $(addprefix $(BUILD)/shared/runtime/, gchelper_native.o gchelper_thumb1.o)

$(BUILD)/firmware.elf: $(OBJ)
	$(Q)$(CC) $(CPU) --specs=rdimon.specs -Wl,--section-start=.vectors=0 -o $@ $^ -lm

include $(TOP)/py/mkrules.mk
