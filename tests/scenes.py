"""Simulated captures, and their scores, for the tests of the estimators."""

import numpy as np

import starlib as sl

PAPER = sl.Users([-12.23, 39.19], [-47.34, 15.57])


def scene(n, snr_db=15, users=PAPER, *, scenario=2, n_elements=16, n_slots=64, seed=0, **options):
    """`n` trials; `users` gives fixed angles, or a pair of counts for random ones."""
    rng = np.random.default_rng(seed)
    build = {1: sl.Surface.uniform, 2: sl.Surface.nonuniform}[scenario]
    surface = build(n_elements, n_slots, rng, batch=n, **options)
    if isinstance(users, tuple):
        users = sl.Users.random(users, rng, min_sine_gap=1 / n_elements, batch=n)
    else:
        phases = rng.random((*surface.batch_shape, sum(users.n_users)))
        gains = users.gains * np.exp(2j * np.pi * phases)
        users = sl.Users(users.reflect_deg, users.transmit_deg, gains)
    return sl.simulate(surface, users, snr_db, rng), surface, users


def worst_error(fit, users):
    return abs(fit.angles_deg - users.angles_deg).max(axis=-1)


def success_and_ratio(fit, surface, users, snr_db):
    """Share of trials within 5°, and their RMSE over the root of their mean CRB."""
    good = worst_error(fit, users) <= 5
    square = (fit.angles_deg - users.angles_deg)[good] ** 2
    bound = np.diagonal(sl.crb(surface, users, snr_db), axis1=-2, axis2=-1)[good]
    return good.mean(), np.sqrt(square.mean() / bound.mean())
