"""The main.py and boot.py that start a board, with or without the console lock.

The firmware turns Ctrl-C on just before it runs each of the two files, and opens the REPL when main.py ends
or, on some ports, when boot.py fails. It raises a pending Ctrl-C at the next jump, so one that comes before
`kbd_intr` is still caught if `try` is the first thing in the file and a jump follows inside it.
"""

USER_FILES = {"main.py": "user_main.py", "boot.py": "user_boot.py"}

_MARK = b"# Written by pkenroll, which will replace it. Your own code goes in "

_MAIN = b"""user_main.py.
from agent.device import main

main()
"""

# Nothing in the last handler allocates, so running out of memory cannot end the loop either.
_LOCKED_MAIN = b"""user_main.py.
while True:
    try:
        import micropython

        micropython.kbd_intr(-1)
        from machine import reset
        from time import sleep

        try:
            from agent.device import main

            main()
        finally:
            sleep(1)
            reset()
    except BaseException:
        pass
"""

_LOADING = b"from agent.device import main"

# An ESP32's heap grows into free memory and never gives it back, so Wi-Fi must take its share first.
_START_RADIO = b"""try:
    __import__("network").WLAN(0).active(True)
except Exception:
    pass
"""

LOCKED_BOOT = (
    _MARK
    + b"""user_boot.py.
try:
    import micropython

    micropython.kbd_intr(-1)
    for _ in 0, 1:
        pass
    execfile("user_boot.py")
except BaseException:
    pass
"""
)


def main(locked: bool, starts_radio: bool = False) -> bytes:
    text = _LOCKED_MAIN if locked else _MAIN
    if starts_radio:
        before, loading, after = text.partition(_LOADING)
        margin = before.rpartition(b"\n")[2]
        text = before + _START_RADIO.replace(b"\n", b"\n" + margin) + loading + after
    return _MARK + text


def is_ours(content: bytes) -> bool:
    """Also true of what a write that was cut short left."""
    mains = (main(locked, starts_radio) for locked in (False, True) for starts_radio in (False, True))
    return any(ours.startswith(content) for ours in (*mains, LOCKED_BOOT))


def was_ours(content: bytes) -> bool:
    """Another release wrote it, or the user has edited it."""
    return content.startswith(_MARK)
