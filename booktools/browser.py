"""Open built pages in Chromium."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Browser, Page, ViewportSize, sync_playwright

from booktools.server import served

DESKTOP: ViewportSize = {"width": 1366, "height": 900}
PHONE: ViewportSize = {"width": 375, "height": 740}
NO_CHROMIUM = "No Chromium found; install it, or set CHROMIUM to its path or to Chrome's."
SHEET_HEIGHT = 1800  # pixels of page in one screenshot


def find_chromium() -> str | None:
    """The browser that CHROMIUM names, or else the first Chromium or Chrome on the PATH."""
    usual = ["chromium", "google-chrome", "chromium-browser", "chrome"]
    names = [os.environ["CHROMIUM"]] if os.environ.get("CHROMIUM") else usual
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def chromium() -> Iterator[Browser]:
    """A headless Chromium."""
    path = find_chromium()
    if path is None:
        raise FileNotFoundError(NO_CHROMIUM)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-quic"])


def visit(page: Page, url: str) -> None:
    """Go to `url` and wait until its maths is typeset."""
    page.goto(url, timeout=300_000)
    page.evaluate(
        "async () => { await window.MathJax?.startup?.promise; await document.fonts.ready }"
    )


def unfold(page: Page) -> None:
    """Open every solution and proof."""
    script = "folds => folds.forEach(fold => fold.classList.remove('toggle-hidden'))"
    page.locator(".toggle-hidden").evaluate_all(script)


def photograph(name: str, site: Path, folder: Path, dark: bool = False) -> list[Path]:
    """Save screenshots of a built page, unfolded, at desktop and phone width."""
    folder.mkdir(parents=True, exist_ok=True)
    saved = []
    with served(site) as address, chromium() as browser:
        for device, size in ("desktop", DESKTOP), ("phone", PHONE):
            page = browser.new_page(viewport=size, color_scheme="dark" if dark else "light")
            visit(page, f"{address}/{name}.html")
            unfold(page)
            page.wait_for_timeout(500)  # the folds are animated
            height = page.evaluate("document.documentElement.scrollHeight")
            for old in folder.glob(f"{device}-*.png"):
                old.unlink()
            for number, top in enumerate(range(0, height, SHEET_HEIGHT), 1):
                saved.append(folder / f"{device}-{number:02}.png")
                page.screenshot(
                    path=saved[-1],
                    full_page=True,
                    clip={"x": 0, "y": top, "width": size["width"], "height": SHEET_HEIGHT},
                )
    return saved
