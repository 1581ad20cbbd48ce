"""The commands behind ``make page``, ``make serve`` and ``make pdf``."""

import argparse
import sys
from pathlib import Path

from booktools import ROOT, preview


def page(arguments: argparse.Namespace) -> None:
    """Build one page by itself."""
    source = arguments.source.resolve()
    if not source.is_file() or not source.is_relative_to(ROOT / "book"):
        sys.exit(f"{arguments.source} is not a page; name one such as book/model.md.")
    name = source.relative_to(ROOT).with_suffix("").as_posix()
    folder = (arguments.out or ROOT / "_build" / "page" / source.stem).resolve()
    clean = preview.build_page(name, folder)
    built = folder / "html" / f"{name}.html"
    if built.exists():
        print(built)
        if arguments.shots:
            print(*preview.photograph(name, folder / "html", folder, arguments.dark), sep="\n")
    if not clean:
        sys.exit("The page has errors or warnings; see above.")


def main() -> None:
    """Run the command named on the command line."""
    parser = argparse.ArgumentParser(prog="python -m booktools", description=__doc__)
    commands = parser.add_subparsers(required=True)
    one = commands.add_parser("page", help=page.__doc__)
    one.add_argument("source", type=Path, help="such as book/model.md")
    one.add_argument("--out", type=Path, help="folder to build into (default: _build/page/NAME)")
    one.add_argument("--shots", action="store_true", help="also save screenshots there")
    one.add_argument("--dark", action="store_true", help="take them in the dark theme")
    one.set_defaults(run=page)
    arguments = parser.parse_args()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
