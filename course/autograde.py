"""Run one notebook through nbgrader. This is the only module that needs it."""

import logging
import tempfile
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
    passes through nbgrader's file patterns, and a run that goes wrong spoils no other.
    """
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        root = Path(folder).resolve()
        for place, content in [("source", assignment.notebook), ("submitted/student", notebook)]:
            (root / place / "work").mkdir(parents=True)
            nbformat.write(content, root / place / "work" / "work.ipynb")

        config = Config()
        config.CourseDirectory.update(root=str(root), assignment_id="work")
        config.CarefulExecute.update(timeout=timeout, shutdown_kernel="immediate")
        config.Autograde.autograde_preprocessors = [CarefulExecute, SaveAutoGrades, LimitOutput]
        course = CourseDirectory(config=config)
        complaints = _Complaints()
        log = logging.Logger("nbgrader", logging.ERROR)
        log.addHandler(complaints)
        try:
            for step in (GenerateAssignment, Autograde):
                step(coursedir=course, config=config, log=log).start()
        except Exception as error:
            raise RuntimeError("\n".join([*complaints.lines, str(error)])) from error

        with Gradebook(course.db_url) as gradebook:
            grades = gradebook.find_submission_notebook("work", "work", "student").grades
            points = {grade.name: grade.auto_score or 0.0 for grade in grades}
        return points, nbformat.read(root / "autograded/student/work/work.ipynb", as_version=4)


class _Complaints(logging.Handler):
    """Keeps what nbgrader logs, which is where it says why it failed."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(record.getMessage())
