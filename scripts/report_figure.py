"""The README's picture of a report: the top of the page, beside what follows. It needs Chromium.

python scripts/report_figure.py report.html docs/figures/report.png
"""

import io
import shutil
import sys
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

WIDTH, GAP = 780, 10  # pixels


def main(source, target):
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=shutil.which("chromium")) as browser,
    ):
        page = browser.new_page(viewport={"width": WIDTH, "height": 800})
        page.goto(Path(source).absolute().as_uri())
        whole = Image.open(io.BytesIO(page.screenshot(full_page=True)))
        budget = page.locator("#budget figure").bounding_box()
        height = int(budget["y"] + budget["height"]) + GAP
        second = int(page.locator("#methods h2").bounding_box()["y"]) - 3 * GAP
    picture = Image.new("RGB", (2 * WIDTH + GAP, height), "lightgrey")
    for column, top in enumerate((0, second)):
        picture.paste(whole.crop((0, top, WIDTH, top + height)), (column * (WIDTH + GAP), 0))
    picture.quantize(128, dither=Image.Dither.NONE).save(target, optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
