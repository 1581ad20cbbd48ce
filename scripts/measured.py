"""Rewrite book/results/measured.csv: how the default estimator does on measured recordings.

Usage: python scripts/measured.py [FOLDER], where FOLDER defaults to $STARLIB_MEASURED.
The table holds summaries only; the recordings belong to others and stay out of the repository.
"""

import argparse
import csv
import io
import os
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import starlib as sl
from starlib.files.writing import replacing

TABLE = Path(__file__).resolve().parents[1] / "book" / "results" / "measured.csv"
HEADER = f"""\
# format: 1
# command: python scripts/measured.py
# starlib: {sl.__version__}
# method: ml, with the number of users given; nothing is random
# openris: J. Rains, OpenRIS, doi 10.5281/zenodo.7415741
# radar: ruxinzh/Deep_RSA_DOA (MIT licence); errors are from the nominal -7 and 0 degrees
"""
OPENRIS = ["openris_tx120", "openris_tx135", "openris_tx90"]
RADAR, RADAR_DEG = "radar_86", [-7, 0]


def summarise(path: Path, static_path: bool) -> dict[str, object]:
    """One row of the table."""
    y, surface = sl.load(path)
    if path.stem == RADAR:
        truth = np.array([RADAR_DEG])
    else:
        truth = loadmat(path, variable_names=["true_deg"])["true_deg"].reshape(-1, 1)
    y, n_users = np.atleast_2d(y), (truth.shape[1], 0)
    fit = sl.estimate(y, surface, n_users, static_path=static_path)
    counted = sl.estimate(y, surface, static_path=static_path).n_users
    error = abs(fit.reflect_deg - truth)
    far_off = error.max(axis=1) > 10
    return {
        "recording": path.stem,
        "static_path": int(static_path),
        "captures": len(y),
        "median_error_deg": f"{np.median(error):.2f}",
        "worst_error_deg": f"{error.max():.2f}",
        "median_std_deg": f"{np.median(fit.std_deg):.2f}",
        "within_3_deg": np.sum(error.max(axis=1) <= 3),
        "flagged": np.sum(~fit.reliable),
        "over_3_deg_unflagged": np.sum((error.max(axis=1) > 3) & fit.reliable),
        "over_10_deg": np.sum(far_off),
        "over_10_deg_flagged": np.sum(far_off & ~fit.reliable),
        "counted_right": np.sum((counted == n_users).all(axis=1)),
    }


def table(folder: Path) -> str:
    """The whole table, from the recordings in `folder`."""
    cases = [(name, static) for name in OPENRIS for static in (True, False)] + [(RADAR, False)]
    rows = [summarise(folder / f"{name}.mat", static) for name, static in cases]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return HEADER + text.getvalue()


def main() -> None:
    """Rewrite the table, and print it."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", default=os.environ.get("STARLIB_MEASURED"))
    folder = parser.parse_args().folder
    if not folder:
        parser.error("name the folder of recordings, here or in STARLIB_MEASURED")
    try:
        text = table(Path(folder))
    except (OSError, ValueError) as error:
        parser.error(str(error))
    with replacing(TABLE) as file:
        file.write(text.encode())
    print(text, end="")


if __name__ == "__main__":
    main()
