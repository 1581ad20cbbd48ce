"""Run Jupyter Book on the whole book, or on one page apart from the rest."""

import json
import sys
from pathlib import Path
from typing import Any

from jupyter_book.sphinx import build_sphinx

from booktools import ROOT, SITE


def build_book() -> bool:
    """Execute what has changed and build the site; true if nothing warned.

    This is ``jupyter-book build . -W --keep-going -n``, except that a failure is not forgotten.
    """
    clean = _build(SITE, {"external_toc_path": (ROOT / "_toc.yml").as_posix()})
    if not clean:
        # Sphinx would not read the page again, and so would pass next time with the fault intact.
        (SITE.parent / ".doctrees" / "environment.pickle").unlink(missing_ok=True)
    return clean


def build_page(name: str, folder: Path) -> bool:
    """Execute and build the page `name` under `folder`; true if nothing warned."""
    folder.mkdir(parents=True, exist_ok=True)
    toc = folder / "_toc.yml"
    toc.write_text(json.dumps({"root": name}), encoding="utf-8")
    settings = {
        "external_toc_path": toc.as_posix(),
        "include_patterns": [f"{name}.md"],
        "suppress_warnings": ["myst.xref_missing", "ref"],  # the other pages are not there
    }
    return _build(folder / "html", settings, freshenv=True, quiet=True)


def _build(site: Path, settings: dict[str, Any], **options: Any) -> bool:
    status = build_sphinx(
        ROOT,
        site,
        path_config=ROOT / "_config.yml",
        noconfig=True,
        confoverrides={"nitpicky": True, "latex_individualpages": False, **settings},
        warningiserror=True,
        keep_going=True,
        **options,
    )
    if isinstance(status, Exception) and status.__cause__:
        print(status.__cause__, file=sys.stderr)  # the cell that failed, which Sphinx leaves out
    return bool(status == 0)
