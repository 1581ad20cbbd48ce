"""Find what each student handed in, and move their work into a sound copy of the assignment."""

import copy
import json
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nbformat import NotebookNode, v4

from course.release import TEXT_STUB
from course.sources import Assignment

LARGEST_FILE = 50 * 2**20


@dataclass(frozen=True)
class Cell:
    """All that is taken from a student's cell."""

    name: str | None
    kind: str
    source: str


@dataclass(frozen=True)
class Submission:
    """One student's notebooks, by assignment, and anything odd about their files."""

    notebooks: dict[str, list[Cell]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def student_id(name: str) -> str:
    """One spelling of a name, however the file system stores its accents."""
    return unicodedata.normalize("NFC", _encodable(name).strip())


def read_roster(path: Path) -> list[str]:
    """The ids in a text file, one a line."""
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not UTF-8 text; save it as that, one id a line.") from None
    students = [student_id(line) for line in lines if line.strip()]
    if not students:
        raise ValueError(f"{path} is empty; list the students' ids, one a line.")
    folded = [student.casefold() for student in students]
    for student in students:
        if student.startswith(".") or set(student) & set("/\\\0"):
            raise ValueError(f"The id {student!r} cannot name a folder; drop its slash or dot.")
        if folded.count(student.casefold()) > 1:
            raise ValueError(f"The id {student!r} is in {path} twice; give each student their own.")
    return students


def collect(folder: Path, assignments: list[Assignment]) -> dict[str, Submission]:
    """Read ``folder/ID/*`` and ``folder/ID.ipynb`` for every student."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder; give one with a subfolder for each student.")
    files: dict[str, list[Path]] = {}
    for entry in sorted(folder.iterdir()):
        if not _is_clutter(entry.relative_to(folder)):
            student = student_id(entry.name if entry.is_dir() else entry.stem)
            inside = sorted(entry.rglob("*")) if entry.is_dir() else [entry]
            files.setdefault(student, []).extend(
                path
                for path in inside
                if path.is_file() and not _is_clutter(path.relative_to(folder))
            )
    if not files:
        raise ValueError(f"{folder} is empty; put each student's notebooks in a subfolder.")
    return {student: _read_files(student, paths, assignments) for student, paths in files.items()}


def _is_clutter(path: Path) -> bool:
    return any(part.startswith((".", "__")) for part in path.parts)


def _read_files(student: str, paths: list[Path], assignments: list[Assignment]) -> Submission:
    submission = Submission()
    usual = {f"{name}.ipynb" for name in [student, *(a.name for a in assignments)]}
    # Of two copies, the one under the usual name counts, and failing that the newer.
    for path in sorted(paths, key=lambda path: (path.name not in usual, -path.stat().st_mtime)):
        shown = student_id(path.name)
        try:
            name, cells = _read_notebook(path, assignments)
        except ValueError as problem:
            submission.notes.append(f"{shown} {problem}")
            continue
        if name in submission.notebooks:
            submission.notes.append(f"{shown} is a second copy of {name}, and was not graded")
            continue
        submission.notebooks[name] = cells
        if shown not in (f"{name}.ipynb", f"{student}.ipynb"):
            submission.notes.append(f"{shown} was renamed, and is graded as {name}")
    return submission


def _read_notebook(path: Path, assignments: list[Assignment]) -> tuple[str, list[Cell]]:
    """Which assignment a file holds, judged by its cells and not its name, and those cells."""
    if path.stat().st_size > LARGEST_FILE:
        raise ValueError(f"is over {LARGEST_FILE // 2**20} MB: clear its outputs")
    try:
        notebook = json.loads(path.read_bytes())
        cells = [_read_cell(cell) for cell in notebook["cells"]]
        declared = notebook.get("metadata", {}).get("assignment")
    except OSError as error:
        raise ValueError(f"could not be read ({error.strerror})") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError("is not a notebook, or is damaged") from None
    names = {cell.name for cell in cells}
    best = max(assignments, key=lambda a: (a.name == declared, len(a.answer_cells & names)))
    if not best.answer_cells & names:
        raise ValueError("has none of an assignment's answer cells")
    return best.name, cells


def _read_cell(cell: dict[str, Any]) -> Cell:
    # Some editors drop a cell's metadata and others its id, so either may name it.
    name = cell.get("metadata", {}).get("nbgrader", {}).get("grade_id", cell.get("id"))
    return Cell(name and str(name), str(cell["cell_type"]), _encodable("".join(cell["source"])))


def _encodable(text: str) -> str:
    return text.encode(errors="replace").decode()


def rebuild(assignment: Assignment, cells: list[Cell]) -> NotebookNode:
    """The teacher's notebook with the student's answers, and the cells that they added.

    Tests that were edited, deleted, copied or moved therefore change nothing.
    """
    masters = {cell.id: cell for cell in assignment.notebook.cells}
    answers: dict[str, str] = {}
    added: dict[str | None, list[Cell]] = {}
    anchor = None
    for cell in cells:
        if cell.name in masters and cell.name not in answers:
            anchor = str(cell.name)
            answers[anchor] = cell.source
        elif cell.name in assignment.answer_cells or not _is_given(cell, masters):
            added.setdefault(anchor, []).append(cell)

    def extras(anchor: str | None, kind: str) -> list[str]:
        return [cell.source for cell in added.get(anchor, []) if cell.kind == kind]

    notebook = copy.deepcopy(assignment.notebook)
    rebuilt = [v4.new_code_cell(source) for source in extras(None, "code")]
    for master in notebook.cells:
        if master.metadata.nbgrader.solution:
            master.source = answers.get(master.id, "")
            if master.cell_type == "markdown":  # an answer may run on into cells of its own
                parts = [master.source.replace(TEXT_STUB, ""), *extras(master.id, "markdown")]
                master.source = "\n\n".join(parts).strip()
        rebuilt += [master, *(v4.new_code_cell(source) for source in extras(master.id, "code"))]
    notebook.cells = rebuilt
    return notebook


def _is_given(cell: Cell, masters: dict[str, NotebookNode]) -> bool:
    """Whether this is a copy of a cell that the assignment provides."""
    named = cell.name in masters or str(cell.name).startswith("given-")
    return (
        named
        or cell.source.startswith("%run -i")
        or any(cell.source == master.source for master in masters.values())
    )
