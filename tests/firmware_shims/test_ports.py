import os
import tty

from tests.support.runtimes import run_on


def test_a_uart_is_opened_with_its_pins_and_read_without_blocking_other_tasks():
    """The unix port has no machine.UART, so a pseudo-terminal stands in. The simulator covers the console."""
    script = """
        import asyncio, sys

        class machine:
            Pin = lambda number: ("pin", number)
            def UART(number, **options):
                report((number, options))
                return open(data, "r+b")

        sys.modules["machine"] = machine
        from firmware_shims.ports import Port

        async def main():
            port = Port({"id": 1, "baudrate": 9600, "tx": 4, "rx": 5}, 64)
            report([await port.read(), await port.read()])
            waiting = asyncio.create_task(port.read())
            await asyncio.sleep(0.05)
            await port.write(b"still running")
            report(waiting.done())

        asyncio.run(main())
    """
    near, far = os.openpty()
    tty.setraw(far)
    os.write(near, bytes(range(100)))
    opened, pieces, is_done = run_on("unix", script, ["firmware_shims/ports.py"], os.ttyname(far))
    assert opened == (1, {"baudrate": 9600, "tx": ("pin", 4), "rx": ("pin", 5), "rxbuf": 256})
    assert pieces == [bytes(range(64)), bytes(range(64, 100))]
    assert (is_done, os.read(near, 100)) == (False, b"still running")
    os.close(near)
    os.close(far)
