"""The page that goes back to a student.

It shows nothing that the student's code printed or raised in its own words, because that code
could have read a hidden test. Only the teacher's sentences and the marks get through.
"""

import ast
import builtins
from dataclasses import dataclass
from html import escape

from course.checks import NO_RETURN, NOT_OWN_WORK
from course.sources import Assignment, Task

TIMED_OUT, CRASHED, NOT_RUN = "CellTimeoutError", "DeadKernelError", "CellNotRun"
_MEANINGS = {
    TIMED_OUT: "It ran out of time.",
    CRASHED: "Python crashed here.",
    NOT_RUN: "Not run, because the notebook had already crashed or hung.",
    "NotImplementedError": "Not attempted, or it relies on a task that was not.",
    "AssertionError": "A check failed.",
}


@dataclass(frozen=True)
class Line:
    """The outcome of one task; `points` is None while it waits to be marked."""

    task: Task
    points: float | None
    remark: str


def explain(assignment: Assignment, error_name: str, message: str) -> str:
    """What a student may be told about an error in a test."""
    if error_name == "AssertionError" and message in _hints(assignment):
        return message
    if error_name in _MEANINGS:
        return _MEANINGS[error_name]
    known = error_name.endswith("Error") and hasattr(builtins, error_name)
    return f"It stopped with {error_name if known else 'an error'}."


def _hints(assignment: Assignment) -> set[str]:
    """The sentences that the teacher wrote into the checks."""
    hints = {NO_RETURN, NOT_OWN_WORK}
    for cell in assignment.notebook.cells:
        if cell.cell_type == "code" and not cell.metadata.nbgrader.solution:
            try:
                nodes = ast.walk(ast.parse(cell.source))
            except SyntaxError:  # a cell with IPython's magics
                continue
            texts = [node.value for node in nodes if isinstance(node, ast.Constant)]
            hints |= {text for text in texts if isinstance(text, str) and text.endswith((".", "?"))}
    return hints


def page(student: str, results: dict[str, list[Line]], notes: list[str]) -> str:
    """A self-contained HTML page of one student's marks."""
    parts = [f"<h1>Feedback for {escape(student)}</h1>"]
    parts += [f"<p><strong>Note:</strong> {escape(note)}.</p>" for note in notes]
    for name, lines in results.items():
        total = sum(line.points or 0 for line in lines)
        most = sum(line.task.points for line in lines)
        so_far = " so far" if any(line.points is None for line in lines) else ""
        parts.append(f"<h2>{escape(name)}: {total:g} of {most:g}{so_far}</h2>")
        parts.append("<table><tr><th>Task<th>Marks<th>Remarks")
        for line in lines:
            task = line.task
            title = f"Written: {task.name.replace('-', ' ')}" if task.written else task.prompt
            marks = "to come" if line.points is None else f"{line.points:g} / {task.points:g}"
            parts.append(f"<tr><td>{escape(title)}<td>{marks}<td>{escape(line.remark)}")
        parts.append("</table>")
    return _HEAD + "\n".join(parts) + "\n"


_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Feedback</title>
<style>
body { font: 1rem/1.5 system-ui, sans-serif; max-width: 55rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .4rem; border-bottom: 1px solid #ccc }
td:first-child { width: 40% }
td:nth-child(2) { white-space: nowrap; width: 5rem }
</style>
"""
