"""Build one page apart from the rest of the book, and photograph it."""

import json
from pathlib import Path

from jupyter_book.sphinx import build_sphinx

from booktools import ROOT
from booktools.browser import DESKTOP, PHONE, chromium, served, unfold, visit

SHEET_HEIGHT = 1800  # pixels of page in one screenshot


def build_page(name: str, folder: Path) -> bool:
    """Execute and build the page `name` under `folder`; true if nothing warned."""
    folder.mkdir(parents=True, exist_ok=True)
    toc = folder / "_toc.yml"
    toc.write_text(json.dumps({"root": name}), encoding="utf-8")
    status = build_sphinx(
        ROOT,
        folder / "html",
        path_config=ROOT / "_config.yml",
        noconfig=True,
        confoverrides={
            "external_toc_path": toc.as_posix(),
            "include_patterns": [f"{name}.md"],
            "latex_individualpages": False,  # build_sphinx expects to be told
            "suppress_warnings": ["myst.xref_missing"],  # the other pages are not there
        },
        freshenv=True,
        quiet=True,
        warningiserror=True,
        keep_going=True,
    )
    return status == 0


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
