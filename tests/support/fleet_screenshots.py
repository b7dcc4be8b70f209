"""Pictures of the page, from a made-up fleet. The manual's docs/fleet.png is desk.png.

python -m tests.support.fleet_screenshots FOLDER
"""

import random
import sys
import tempfile
from pathlib import Path

from tests.support.ca_client import member
from tests.support.ca_fleet import AGES, Fleet, chromium, resize


def take(out):
    ages = random.Random(1)
    current = [ages.triangular(0, 62, 25) for _ in range(230)]
    with (
        tempfile.TemporaryDirectory() as folder,
        Fleet(Path(folder), hosts=("ca.plant.example", "127.0.0.1")) as fleet,
        chromium() as browser,
    ):
        fleet.populate(AGES | {"current": current, "overdue": (84, 80, 72, 69, 66, 65)})
        name = fleet.names["expired"][1]
        fleet.clock.days_ago = 0.2
        member(fleet, "dns:*.plant.example").ask(name)
        fleet.clock.days_ago = 0
        fleet.restart()
        for file, path, width, height in (
            ("desk", "/", 1240, 900),
            ("phone", "/", 390, 1300),
            ("device-desk", f"/device?id={name}", 1240, 800),
            ("device-phone", f"/device?id={name}", 390, 1300),
        ):
            resize(browser, width, height)
            browser.get(fleet.page + path)
            browser.save_screenshot(out / f"{file}.png")


if __name__ == "__main__":
    take(Path(sys.argv[1]))
