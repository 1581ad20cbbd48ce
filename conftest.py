"""Let nbval run the book's Markdown notebooks as it would run .ipynb files."""

import os

from booktools import kernel_environment

os.environ.update(kernel_environment(sliders="test"))  # before NumPy loads; kernels inherit it

import jupytext
import nbformat
import pytest
from nbval.plugin import IPyNbFile

from booktools import ROOT
from booktools.pages import is_notebook


class MarkdownNotebook(IPyNbFile):
    def collect(self):
        notebook = jupytext.read(self.path)
        if any("explore(" in cell.source for cell in notebook.cells):
            last = "import starlib.widgets\nstarlib.widgets._test_sliders()"
            notebook.cells.append(nbformat.v4.new_code_cell(last))
        # nbval has no hook for another format: it calls nbformat.read on the path.
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(nbformat, "read", lambda *args, **kwargs: notebook)
            return list(super().collect())


def pytest_collect_file(file_path, parent):
    in_book = file_path.suffix == ".md" and file_path.is_relative_to(ROOT / "book")
    if in_book and is_notebook(file_path):
        return MarkdownNotebook.from_parent(parent, path=file_path)
    return None
