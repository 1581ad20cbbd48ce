"""The Sphinx extension that _config.yml loads."""

import os
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.config import Config

from booktools import ONE_THREAD, ROOT
from booktools.pages import is_notebook, macros
from booktools.transforms import ArrangeCells, link_to_api, link_to_labels


def setup(app: Sphinx) -> dict[str, Any]:
    """Register the book's hooks."""
    os.environ.update(ONE_THREAD, STARLIB_SLIDERS="static")  # the kernels inherit these
    app.add_transform(ArrangeCells)
    app.add_css_file("book.css", priority=900)
    app.add_js_file("explore.js", loading_method="defer")
    app.connect("config-inited", configure)
    app.connect("builder-inited", write_assignments)
    app.connect("doctree-read", link_to_labels)
    app.connect("doctree-read", depend_on_library)
    app.connect("doctree-resolved", link_to_api)
    app.connect("html-page-context", drop_thebe, priority=900)
    return {"parallel_read_safe": True, "parallel_write_safe": True}


def configure(app: Sphinx, config: Config) -> None:
    """Make the settings that cannot be written down in _config.yml."""
    config.html_static_path.append(str(Path(__file__).with_name("static")))
    config.mathjax3_config = {"tex": {"macros": macros()}}


def write_assignments(app: Sphinx) -> None:
    """Write the student notebooks, which the assignments page offers for download."""
    if "book/appendix/assignments" in app.config.external_site_map:
        from course.release import write_notebooks

        write_notebooks()


def depend_on_library(app: Sphinx, doctree: nodes.document) -> None:
    """Have a notebook run again when the library or a stored table has changed."""
    if is_notebook(Path(app.env.doc2path(app.env.docname))):
        for pattern in "starlib/**/*.py", "starlib/**/*.mplstyle", "book/results/*.csv":
            for path in ROOT.glob(pattern):
                app.env.note_dependency(str(path))


def drop_thebe(
    app: Sphinx, pagename: str, templatename: str, context: dict[str, Any], doctree: object
) -> None:
    """Leave out the scripts of Thebe, which the book does not use and which fail without it."""
    for kind in "script_files", "css_files":
        context[kind][:] = [
            file for file in context[kind] if "thebe" not in f"{file.filename}{file.attributes}"
        ]
