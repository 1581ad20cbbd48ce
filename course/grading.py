"""Grade a folder of submissions into a table, a marking sheet and feedback."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from nbformat import NotebookNode

from course import feedback, project
from course.feedback import Line
from course.release import keep_aside, keep_out_of_git
from course.runs import Run, Which, run_once
from course.sources import Assignment
from course.submissions import Submission, collect, rebuild
from course.tables import Marks, read_marks, write_table

Results = dict[str, list[Line]]  # by assignment


def grade(
    folder: Path,
    out: Path,
    assignments: list[Assignment],
    ask_secret: Callable[[], str | None],
    roster: list[str] | None = None,
    timeout: int = 60,
    execute: Which = "changed",
) -> None:
    """Grade every notebook in `folder`, and write the results in `out`.

    `ask_secret` is called only if a project needs it, and only after all students' code has run.
    """
    if folder.resolve() in (out.resolve(), *out.resolve().parents):
        raise ValueError(f"The results cannot go inside {folder}; choose another --out.")
    submissions = collect(folder, assignments)
    if roster:
        for student in submissions.keys() - roster:
            submissions[student].notes.append("this id is not on the roster")
        submissions = {student: Submission() for student in roster} | submissions
    read_marks(out / "marks.csv", assignments)  # fail on a slip now, not after the long wait
    keep_out_of_git(out)

    handed_in = [a for a in assignments if any(a.name in s.notebooks for s in submissions.values())]
    work: dict[tuple[str, str], tuple[NotebookNode | None, Run]] = {}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        os.environ["IPYTHONDIR"] = profile  # the teacher's own start-up files stay out of it
        for student, submission in sorted(submissions.items()):
            for assignment in (a for a in handed_in if a.name in submission.notebooks):
                print(f"{student}: {assignment.name}", flush=True)
                notebook = rebuild(assignment, submission.notebooks[assignment.name])
                saved = out / "executed" / student / f"{assignment.name}.ipynb"
                run = run_once(assignment, notebook, saved, timeout, execute)
                work[student, assignment.name] = notebook, run
                for note in run.notes:
                    print(f"  {note}")

    reports = [run.report for _, run in work.values() if run.report]
    secret = None if all(map(project.is_practice, reports)) else ask_secret()
    marks = read_marks(out / "marks.csv", assignments)
    handed_in = [a for a in assignments if a in handed_in or a.name in {k[1] for k in marks.rows}]

    rows, pages = [], {}
    for student, submission in sorted(submissions.items()):
        results, notes = {}, list(submission.notes)
        for assignment in handed_in:
            handed, run = work.get((student, assignment.name), (None, Run(notes=["missing"])))
            lines, more = _mark(student, assignment, handed, run, marks, secret)
            results[assignment.name] = lines
            notes += [f"{assignment.name}: {note}" for note in run.notes + more]
        pages[student] = feedback.page(student, results, notes)
        rows.append(_row(student, results, notes))

    marks.save()
    _write_grades(out, handed_in, rows)
    _write_guide(out / "marking-guide.md", handed_in)
    (out / "feedback").mkdir(exist_ok=True)
    for student, text in pages.items():
        (out / "feedback" / f"{student}.html").write_text(text, encoding="utf-8")

    tasks = {(s, a.name, task.name) for s in submissions for a in assignments for task in a.tasks}
    for key in marks.rows:
        if key not in tasks and marks.mark(key) is not None:
            print(f"Kept but not counted, as there is no such student or task: {', '.join(key)}")
    waiting, noted = sum(int(row[-2]) for row in rows), sum(bool(row[-1]) for row in rows)
    print(f"Wrote {out / 'grades.csv'}: {len(rows)} student(s), {noted} with a note.")
    if waiting:
        print(f"{waiting} mark(s) to come: fill in {marks.path}, and grade again.")


def _mark(
    student: str,
    assignment: Assignment,
    notebook: NotebookNode | None,
    run: Run,
    marks: Marks,
    secret: str | None,
) -> tuple[list[Line], list[str]]:
    """Combine the tests' points, the project's score and the teacher's marks."""
    answers = {cell.id: cell.source for cell in notebook.cells} if notebook else {}
    lines, notes = [], []
    for task in assignment.tasks:
        key = student, assignment.name, task.name
        points: float | None = 0.0
        remark = run.remarks.get(task.name, "")
        if task.written and not answers.get(task.name):
            remark = "No answer."
        elif task.written:
            points = None
            if marks.offer(key, task.points, answers[task.name]):
                notes.append(f"the answer to '{task.name}' has changed since it was marked")
        elif task.name != project.REPORT_CELL:
            points = run.points.get(task.name, 0.0)
        elif run.report:
            share, note = project.score_report(run.report, student, secret)
            points = None if share is None else round(share * task.points, 2)
            notes += [note] if note else []
        if marks.mark(key) is not None:
            points = marks.mark(key)
        lines.append(Line(task, points, marks.comment(key) or remark))
    return lines, notes


def _row(student: str, results: Results, notes: list[str]) -> list[str]:
    sums = []
    for lines in results.values():
        for written in (False, True):
            sums.append(sum(line.points or 0 for line in lines if line.task.written == written))
    waiting = sum(line.points is None for lines in results.values() for line in lines)
    return [student, *(f"{value:g}" for value in [*sums, sum(sums), waiting]), "; ".join(notes)]


def _write_grades(out: Path, assignments: list[Assignment], rows: list[list[str]]) -> None:
    path, stamp = out / "grades.csv", out / ".grades.sha256"

    def digest() -> str:
        return hashlib.sha256(path.read_bytes()).hexdigest()

    if path.exists() and not (stamp.exists() and stamp.read_text() == digest()):
        keep_aside(path)
        print("Only marks entered in marks.csv are counted.")
    parts = [f"{a.name} {part}" for a in assignments for part in ("automatic", "written")]
    write_table(path, [["student", *parts, "total", "to_mark", "notes"], *rows])
    stamp.write_text(digest())


def _write_guide(path: Path, assignments: list[Assignment]) -> None:
    sections = [
        f"## {assignment.name}: {task.name}\n\n{task.prompt}\n\n{task.source}\n"
        for assignment in assignments
        for task in assignment.tasks
        if task.written
    ]
    path.write_text("\n".join(["# Marking guide\n", *sections]), encoding="utf-8")
