"""Run one notebook through nbgrader. This is the only module that needs it."""

import copy
import functools
import logging
import os
import re
import sysconfig
import tempfile
import warnings
from pathlib import Path
from typing import Any

import nbformat
from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode, v4
from nbgrader.api import Gradebook
from nbgrader.converters import Autograde, GenerateAssignment
from nbgrader.coursedir import CourseDirectory
from nbgrader.preprocessors import Execute, LimitOutput, SaveAutoGrades
from traitlets.config import Config

from course.feedback import CRASHED, NOT_RUN, TIMED_OUT
from course.sources import Assignment

MOST_TIMEOUTS = 4
MOST_OUTPUTS, LONGEST_TEXT = 100, 10_000  # kept from each cell
_HIDDEN = re.compile(r"^(### BEGIN HIDDEN TESTS\n)(.*?)^(### END HIDDEN TESTS)", re.M | re.S)


class CarefulExecute(Execute):
    """nbgrader's runner, except that a crash or a hang keeps the marks earned before it."""

    n_timeouts = 0
    stopped = False

    def preprocess_cell(self, cell: NotebookNode, resources: Any, index: int) -> Any:
        if cell.cell_type != "code":
            return cell, resources
        if self.stopped:  # nbgrader would give full marks to a test with no output
            cell.outputs = [_error(NOT_RUN)]
            return cell, resources
        try:
            super().preprocess_cell(cell, resources, index)
        except DeadKernelError:
            cell.outputs, self.stopped = [_error(CRASHED)], True
        except TimeoutError:
            cell.outputs = [_error(TIMED_OUT)]
        if any(output.get("ename") == TIMED_OUT for output in cell.outputs):
            self.n_timeouts += 1
            self.stopped = self.n_timeouts >= MOST_TIMEOUTS
        return cell, resources

    def output(self, outs: list[Any], msg: dict[str, Any], display_id: Any, index: int) -> Any:
        if msg["msg_type"] == "stream":
            # nbgrader takes anything on stderr, even a harmless warning, for a failure.
            msg["content"].update(name="stdout", text=msg["content"]["text"][:LONGEST_TEXT])
        if msg["msg_type"] in ("stream", "display_data") and len(outs) >= MOST_OUTPUTS:
            return None
        return super().output(outs, msg, display_id, index)


def _error(name: str) -> NotebookNode:
    return v4.new_output("error", ename=name, evalue="", traceback=[name])


def autograde(
    assignment: Assignment, notebook: NotebookNode, timeout: int
) -> tuple[dict[str, float], NotebookNode]:
    """The points that each test earns, and the executed notebook.

    Every notebook gets a course directory and a gradebook of its own, so that no student's name
    passes through nbgrader's file patterns, and a run that goes wrong spoils no other. Raises a
    ValueError if the assignment is at fault, and a RuntimeError if this notebook is.
    """
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        root = Path(folder).resolve()
        (root / "gradebook.db").write_bytes(_empty_gradebook(_with_tests_apart(assignment)))
        _place(nbformat.writes(notebook), root / "submitted" / "student")
        _convert(Autograde, root, timeout)
        try:
            with Gradebook(f"sqlite:///{root / 'gradebook.db'}") as gradebook:
                grades = gradebook.find_submission_notebook("work", "work", "student").grades
                points = {grade.name: grade.auto_score or 0.0 for grade in grades}
            return points, nbformat.read(root / "autograded/student/work/work.ipynb", 4)
        except Exception as error:
            raise RuntimeError(f"The results could not be read: {error}") from error


def _with_tests_apart(assignment: Assignment) -> str:
    """The teacher's notebook, with each hidden test run in a copy of the namespace.

    Students cannot see the names that a hidden test assigns, so those must not replace their own.
    """
    notebook = copy.deepcopy(assignment.notebook)
    for cell in notebook.cells:
        cell.source = _HIDDEN.sub(
            lambda match: f"{match[1]}exec({match[2]!r}, dict(globals()))\n{match[3]}", cell.source
        )
    return nbformat.writes(notebook)


@functools.cache
def _empty_gradebook(source: str) -> bytes:
    """A gradebook that knows one assignment's tests and points."""
    # nbgrader runs the `alembic` command, and this environment may not have been activated.
    os.environ["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()])
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        root = Path(folder).resolve()
        _place(source, root / "source")
        try:
            _convert(GenerateAssignment, root)
        except RuntimeError as error:
            raise ValueError(f"nbgrader could not prepare the assignment:\n{error}") from error
        return (root / "gradebook.db").read_bytes()


def _place(notebook: str, folder: Path) -> None:
    (folder / "work").mkdir(parents=True)
    (folder / "work" / "work.ipynb").write_text(notebook, encoding="utf-8")


def _convert(converter: type, root: Path, timeout: int | None = None) -> None:
    """Run one of nbgrader's commands in the course directory `root`."""
    config = Config()
    config.CourseDirectory.update(root=str(root), assignment_id="work")
    config.CarefulExecute.update(timeout=timeout, shutdown_kernel="immediate")
    config.CarefulExecute.extra_arguments = ["--IPKernelApp.log_level=ERROR"]
    config.Autograde.autograde_preprocessors = [CarefulExecute, SaveAutoGrades, LimitOutput]
    log, complaints = logging.Logger("nbgrader", logging.ERROR), _Complaints()
    log.addHandler(complaints)
    try:
        with warnings.catch_warnings():
            # SQLAlchemy's remarks on nbgrader's own code would bury the notes on the students'.
            warnings.filterwarnings("ignore", module=r"nbgrader\.")
            converter(coursedir=CourseDirectory(config=config), config=config, log=log).start()
    except Exception as error:
        raise RuntimeError("\n".join([*complaints.lines, str(error)])) from error


class _Complaints(logging.Handler):
    """Keeps what nbgrader logs, which is where it says why it failed."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(record.getMessage())
