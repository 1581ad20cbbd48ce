"""The two spreadsheets: marks.csv, which the teacher fills in, and grades.csv."""

import csv
import io
from dataclasses import dataclass
from pathlib import Path

from course.sources import Assignment
from course.submissions import student_id

MARK_COLUMNS = ["student", "assignment", "task", "out_of", "mark", "comment", "answer"]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

Key = tuple[str, str, str]  # student, assignment, task


def as_text(value: str) -> str:
    """Stop a spreadsheet from running `value` as a formula, by a leading apostrophe."""
    return f"'{value}" if value.lstrip("' ").startswith(_FORMULA_STARTS) else value


def from_text(value: str) -> str:
    """Undo `as_text`, whether or not the spreadsheet kept the apostrophe."""
    return value[1:] if value.startswith("'") and as_text(value) != value else value


def write_table(path: Path, rows: list[list[str]], delimiter: str = ",") -> None:
    """Replace a CSV file in one step. Its byte-order mark makes Excel read accents rightly."""
    draft = path.with_suffix(".draft")
    with draft.open("w", encoding="utf-8-sig", newline="") as file:
        # Quoting everything keeps a cell whole in a spreadsheet that also splits at semicolons.
        writer = csv.writer(file, delimiter=delimiter, quoting=csv.QUOTE_ALL)
        writer.writerows([as_text(value) for value in row] for row in rows)
    draft.replace(path)


@dataclass
class Marks:
    """The teacher's marks and comments. Rows are added, and never removed."""

    path: Path
    columns: list[str]
    delimiter: str
    rows: dict[Key, dict[str, str]]

    def mark(self, key: Key) -> float | None:
        """The mark entered for a task, if any."""
        text = self.rows.get(key, {}).get("mark", "").strip()
        return float(text.replace(",", ".")) if text else None

    def comment(self, key: Key) -> str:
        """The comment entered for a task."""
        return self.rows.get(key, {}).get("comment", "")

    def offer(self, key: Key, out_of: float, answer: str) -> bool:
        """Make sure that an answer has a row; say whether it has changed since it was marked."""
        row = self.rows.setdefault(key, dict(zip(MARK_COLUMNS, key, strict=False)))
        row["out_of"], answer = f"{out_of:g}", answer[:10_000]
        if self.mark(key) is None or not row.get("answer"):
            row["answer"] = answer
        return _letters(row["answer"]) != _letters(answer)

    def save(self) -> None:
        """Write the table back, with any columns that the teacher added."""
        rows = [[row.get(column, "") for column in self.columns] for row in self.rows.values()]
        write_table(self.path, [self.columns, *rows], self.delimiter)


def _letters(text: str) -> str:
    """What survives any spreadsheet's handling of line ends and encodings."""
    return "".join(letter for letter in text if letter.isascii() and letter.isalnum())


def read_marks(path: Path, assignments: list[Assignment]) -> Marks:
    """Read marks.csv as a spreadsheet saved it, or raise a ValueError that names the bad row."""
    if not path.exists():
        return Marks(path, MARK_COLUMNS, ",", {})
    try:
        text = path.read_bytes().decode("utf-8-sig")
    except UnicodeDecodeError:
        # Guessing the encoding could part a mark from its student's name.
        raise ValueError(f"{path} is not UTF-8; save it again as 'CSV UTF-8'.") from None
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    reader = csv.DictReader(io.StringIO(text, newline=""), delimiter=delimiter, restval="")
    marks = Marks(path, list(reader.fieldnames or []), delimiter, {})
    if set(MARK_COLUMNS) - set(marks.columns) or len(set(marks.columns)) < len(marks.columns):
        raise ValueError(f"{path} must keep its headings, once each: {', '.join(MARK_COLUMNS)}.")

    most = {(a.name, task.name): task.points for a in assignments for task in a.tasks}
    for number, given in enumerate(reader, start=2):
        where = f"{path}, row {number}"
        if None in given:
            raise ValueError(f"{where} has too many cells; put quotes round text with a comma.")
        row = {column: from_text(value) for column, value in given.items()}
        if not any(row.values()):
            continue
        key = student_id(row["student"]), row["assignment"].strip(), row["task"].strip()
        if key in marks.rows:
            raise ValueError(f"{where} repeats {', '.join(key)}; keep one of the two rows.")
        marks.rows[key] = row
        top = most.get(key[1:], float("inf"))
        try:
            sound = 0 <= (marks.mark(key) or 0) <= top
        except ValueError:
            sound = False
        if not sound:
            raise ValueError(f"{where}: the mark {row['mark']!r} must be a number, 0 to {top:g}.")
    return marks
