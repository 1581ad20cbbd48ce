"""Let nbval run the book's Markdown notebooks as it would run .ipynb files."""

import os

from booktools import kernel_environment

os.environ.update(kernel_environment(sliders="test"))  # before NumPy loads; kernels inherit it

import jupytext
import nbformat
import pytest
from nbformat.v4 import new_code_cell
from nbval.plugin import IPyNbFile

from booktools import ROOT
from booktools.pages import EVAL_ROLE, is_notebook

# It has no doctests, and imports nbgrader, which only .venv-grading has.
collect_ignore = ["course/autograde.py"]

# On Run All, JupyterLab fills in the prose's numbers only after the last cell.
SAME_NUMBERS = """
_changed = []
for _expression, _value in _numbers:
    try:
        assert repr(eval(_expression)) == _value
    except Exception:
        _changed.append(_expression)
assert not _changed, f"Later cells change these numbers of the prose: {_changed}"
"""


def with_checks(cells):
    """The cells, and more that check what a reader finds after running them all."""
    yield new_code_cell("_numbers = []")
    for cell in cells:
        yield cell
        if cell.cell_type == "markdown" and (found := EVAL_ROLE.findall(cell.source)):
            yield new_code_cell(f"_numbers += [(_e, repr(eval(_e))) for _e in {found!r}]")
    yield new_code_cell(SAME_NUMBERS)
    if any("explore(" in cell.source for cell in cells):
        yield new_code_cell("import starlib.widgets\nstarlib.widgets._test_sliders()")


class MarkdownNotebook(IPyNbFile):
    def collect(self):
        notebook = jupytext.read(self.path)
        notebook.cells = list(with_checks(notebook.cells))
        # nbval has no hook for another format: it calls nbformat.read on the path.
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(nbformat, "read", lambda *args, **kwargs: notebook)
            return list(super().collect())


def pytest_collect_file(file_path, parent):
    in_book = file_path.suffix == ".md" and file_path.is_relative_to(ROOT / "book")
    if in_book and is_notebook(file_path):
        return MarkdownNotebook.from_parent(parent, path=file_path)
    return None
