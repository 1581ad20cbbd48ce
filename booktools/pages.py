"""The book's sources: which pages there are, and the notation they share."""

import re
from pathlib import Path

import yaml

from booktools import ROOT

EVAL_ROLE = re.compile(r"\{eval\}`([^`]+)`")


def page_names() -> list[str]:
    """Every page in reading order, named as in _toc.yml: ``book/model``."""
    toc = yaml.safe_load((ROOT / "_toc.yml").read_text(encoding="utf-8"))
    return [toc["root"], *(page["file"] for part in toc["parts"] for page in part["chapters"])]


def is_notebook(path: Path) -> bool:
    """Whether a Markdown file's front matter names a kernel."""
    text = path.read_text(encoding="utf-8")
    return text.startswith("---") and "kernelspec" in text.split("\n---", 1)[0]


def macros() -> dict[str, str]:
    """The notation macros, without their backslashes, and what each stands for."""
    return dict(yaml.safe_load((ROOT / "book" / "macros.yml").read_text(encoding="utf-8")))
