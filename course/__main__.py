"""The command line: ``python -m course assignments`` and ``python -m course grade FOLDER``."""

import argparse
import getpass
import importlib.util
import os
import sys
from pathlib import Path

from course import release
from course.grading import grade
from course.project import SECRET_VARIABLE
from course.sources import SOURCES, load_assignments
from course.submissions import read_roster


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m course", description="Run the course.")
    commands = parser.add_subparsers(dest="command", required=True)
    write = commands.add_parser("assignments", help="write the students' notebooks")
    write.add_argument("--out", type=Path, default=release.RELEASE, help="default: assignments/")
    mark = commands.add_parser("grade", help="grade submissions; this executes students' code")
    mark.add_argument("folder", help="holds a folder for each student, named by their id")
    mark.add_argument("--out", type=Path, help="default: FOLDER-grades, beside FOLDER")
    mark.add_argument("--timeout", type=int, default=60, help="seconds a cell (default: 60)")
    which = mark.add_mutually_exclusive_group()
    which.add_argument("--rerun", action="store_true", help="execute unchanged notebooks too")
    which.add_argument("--no-run", action="store_true", help="execute nothing; use earlier runs")
    for command in (write, mark):
        command.add_argument("--roster", type=Path, help="text file of students' ids, one a line")
        command.add_argument("--sources", type=Path, default=SOURCES, help="the MyST sources")
    return parser


def _ask(prompt: str) -> str | None:
    return getpass.getpass(prompt).strip() if sys.stdin and sys.stdin.isatty() else None


def _assignments(options: argparse.Namespace, secret: str | None) -> None:
    paths = release.write_notebooks(options.out, options.sources)
    print(f"Wrote {len(paths)} notebooks in {options.out}.")
    if options.roster:
        students = read_roster(options.roster)
        if not secret:
            secret = _ask("The course's secret: ")
            if secret and secret != _ask("And again: "):
                raise ValueError("The two secrets differ; try again.")
        if not secret:
            raise ValueError(
                f"Personal captures need a secret: type it at a terminal, or set {SECRET_VARIABLE}."
            )
        paths = release.write_personal(students, secret, options.out, options.sources)
        print(f"Wrote {len(paths)} personal copies of the project in {options.out / 'personal'}.")


def _grade(options: argparse.Namespace, secret: str | None) -> None:
    if not options.folder:
        raise ValueError("Name the folder of submissions: make grade SUBMISSIONS=folder")
    if options.timeout < 1:
        raise ValueError("--timeout must be at least 1 second.")
    if importlib.util.find_spec("nbgrader") is None:
        raise ValueError(
            'Grading needs nbgrader: use `make grade`, or `pip install -e ".[grading]"` in an '
            "environment of its own."
        )
    folder = Path(options.folder).expanduser().resolve()
    grade(
        folder,
        options.out or folder.with_name(f"{folder.name}-grades"),
        load_assignments(options.sources),
        lambda: secret or _ask("The course's secret (Enter to score the projects later): "),
        read_roster(options.roster) if options.roster else None,
        options.timeout,
        "all" if options.rerun else "none" if options.no_run else "changed",
    )


def main(arguments: list[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    options = _parser().parse_args(arguments)
    # Taken out, so that no student's kernel inherits it.
    secret = os.environ.pop(SECRET_VARIABLE, "").strip()
    try:
        {"assignments": _assignments, "grade": _grade}[options.command](options, secret)
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except (KeyboardInterrupt, EOFError):
        print("Stopped. Run the command again to go on.", file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
