"""Redraw book/cover.png, the picture in the README, from the book's first example."""

from pathlib import Path

import matplotlib.pyplot as plt

import starlib as sl
from starlib import plots


def main() -> None:
    """Simulate four users, find them, and save the full-circle plot."""
    surface = sl.Surface.nonuniform(n_elements=16, n_slots=64, rng=0)
    users = sl.Users(reflect_deg=[-12.23, 39.19], transmit_deg=[-47.34, 15.57])
    y = sl.simulate(surface, users, snr_db=15, rng=1)
    plots.use_style()
    plots.full_circle(sl.estimate(y, surface), users)
    plt.savefig(Path(__file__).parents[1] / "book" / "cover.png", dpi=140, bbox_inches="tight")


if __name__ == "__main__":
    main()
