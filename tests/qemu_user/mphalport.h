// There are no pins. This keeps the interpreter from including its own interface to them.
#define mp_hal_pin_obj_t
