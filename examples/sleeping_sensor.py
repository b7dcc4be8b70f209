"""A board that sleeps between readings, and keeps its certificates fresh while it is awake.

Copy this file to a relayed or standalone board as user_main.py.
"""

import asyncio

import machine

from agent.device import start

PERIOD = 3600  # seconds between readings
AWAKE_LIMIT = 120  # seconds that a renewal may keep the board awake
RETRY = 600  # seconds of sleep after work that did not finish

device = start()


async def main() -> None:
    print("a reading:", machine.ADC(26).read_u16())
    allowed = await device.check(AWAKE_LIMIT)
    machine.deepsleep(1000 * min(PERIOD, allowed or RETRY))


asyncio.run(main())
