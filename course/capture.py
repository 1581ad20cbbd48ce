"""The project's bench: its surface, how a capture is drawn, and how an answer is scored."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linear_sum_assignment

import starlib as sl
from starlib.model import responses

SURFACE = sl.Surface.nonuniform(n_elements=16, n_slots=24, rng=24)
NOISE_POWER = 0.1
DRIFT_RANGE = (0.04, 0.1)  # size of the drift, cycles a slot; either sign
SPLITS = [(1, 2), (2, 1), (2, 2), (1, 3), (3, 1), (2, 3), (3, 2)]


class Capture(NamedTuple):
    """The samples, and the truth behind them."""

    y: NDArray[np.complex128]
    users: sl.Users
    drift: float
    std_deg: NDArray[np.float64]  # root of each angle's CRB; gains and drift unknown


def draw_capture(rng: int) -> Capture:
    """Draw users, a drift and noise, and record them through `SURFACE`."""
    random = np.random.default_rng(rng)
    users = sl.Users.random(SPLITS[random.integers(len(SPLITS))], random, min_sine_gap=1 / 8)
    drift = float(random.choice([-1, 1]) * random.uniform(*DRIFT_RANGE))
    slots, angles, sides = np.arange(SURFACE.n_slots), users.angles_deg, users.sides
    turn = np.exp(2j * np.pi * drift * slots)

    b = responses(SURFACE, angles, sides)
    signal = b @ users.gains
    slope = (responses(SURFACE, angles + 1e-5, sides) - b) / 1e-5
    jacobian = np.column_stack([slope * users.gains, b, 1j * b, 2j * np.pi * slots * signal])
    # Row k turns a small noise into the error that least squares makes in angle k.
    to_error = np.linalg.pinv(np.vstack([jacobian.real, jacobian.imag]))[: len(angles)]
    std_deg = np.sqrt(NOISE_POWER / 2) * np.linalg.norm(to_error, axis=1)

    # Nobody should lose marks to bad luck: redraw noise that would defeat even the best method.
    while True:
        noise = np.sqrt(NOISE_POWER / 2) * random.standard_normal((2, len(slots)))
        if np.all(abs(to_error @ noise.ravel()) < 2 * std_deg):
            return Capture(turn * (signal + noise[0] + 1j * noise[1]), users, drift, std_deg)


def score_angles(reflect_deg: ArrayLike, transmit_deg: ArrayLike, capture: Capture) -> float:
    """The share of the marks, 0 to 1, that these angles earn.

    A user counts 1 within three standard deviations of the bound, falling to 0 at ten. The sum is
    divided by the true or the reported number of users, whichever is larger. A method that
    ignores the drift can hit a user or two by luck, so half of them or fewer earn nothing.
    """
    credits, n_reported = [], 0
    for side, reported in enumerate([reflect_deg, transmit_deg]):
        angles = np.asarray(reported, float).ravel()
        here = capture.users.sides == side
        miss = abs(angles[:, None] - capture.users.angles_deg[here]) / capture.std_deg[here]
        credit = np.nan_to_num(np.clip((10 - miss) / 7, 0, 1))
        credits += credit[linear_sum_assignment(credit, maximize=True)].tolist()
        n_reported += len(angles)
    if np.count_nonzero(credits) <= len(capture.std_deg) / 2:
        return 0.0
    return sum(credits) / max(n_reported, len(capture.std_deg))
