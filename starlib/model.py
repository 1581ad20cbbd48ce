"""The measurement model: users, the field they make, and the samples the receiver takes."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from starlib.angles import REFLECT, TRANSMIT, side_labels, steering, to_full_space
from starlib.arrays import Array, Seed, apply, as_rows, common_batch, finite_array, whole_number
from starlib.surface import Batch, Surface, random_phasors


@dataclass(frozen=True, eq=False)
class Directions:
    """Angles on the two sides of a surface: what users have and estimators return.

    Attributes
    ----------
    reflect_deg : numpy.ndarray, shape (..., n_reflect)
        Angles from broadside on the receiver's side, degrees.
    transmit_deg : numpy.ndarray, shape (..., n_transmit)
        The same on the far side.
    """

    reflect_deg: Array
    transmit_deg: Array

    @property
    def n_users(self) -> tuple[int, int]:
        """Number of users on the reflection side and on the transmission side."""
        return self.reflect_deg.shape[-1], self.transmit_deg.shape[-1]

    @property
    def sides(self) -> Array:
        """0 for each reflection-side user, then 1 for each of the others, shape ``(K,)``."""
        return side_labels(self.n_users)

    @property
    def angles_deg(self) -> Array:
        """All the angles from broadside, reflection side first, shape ``(..., K)``."""
        return np.concatenate([self.reflect_deg, self.transmit_deg], axis=-1)

    @property
    def full_space_deg(self) -> Array:
        """The same angles measured round the full circle, shape ``(..., K)``."""
        return to_full_space(self.angles_deg, self.sides)


@dataclass(frozen=True, eq=False)
class Solution(Directions):
    """What a method returns: ascending angles, and whether each capture's search converged."""

    converged: Array


@dataclass(frozen=True, eq=False, init=False)
class Users(Directions):
    """Far-field users on the two sides of a surface.

    Parameters
    ----------
    reflect_deg, transmit_deg : array_like, shape (..., n_reflect) and (..., n_transmit)
        Angles from broadside, -90 to 90 degrees. Either side may be empty.
    gains : array_like, shape (..., K), optional
        Complex gain of each user, reflection side first; ones by default.

    Examples
    --------
    >>> Users(reflect_deg=[-10, 40], transmit_deg=[15]).full_space_deg.tolist()
    [100.0, 50.0, 285.0]
    """

    gains: Array

    def __init__(
        self,
        reflect_deg: ArrayLike = (),
        transmit_deg: ArrayLike = (),
        gains: ArrayLike | None = None,
    ) -> None:
        parts = {
            "reflect_deg": finite_array("reflect_deg", reflect_deg, float, min_axes=1),
            "transmit_deg": finite_array("transmit_deg", transmit_deg, float, min_axes=1),
        }
        for name, angles in parts.items():
            if np.any(abs(angles) > 90):
                raise ValueError(
                    f"{name} must lie within ±90° of broadside; "
                    "from_full_space converts angles measured round the circle."
                )
        count = sum(angles.shape[-1] for angles in parts.values())
        gains = np.ones(count) if gains is None else gains
        parts["gains"] = finite_array("gains", gains, complex, min_axes=1)
        if parts["gains"].shape[-1] != count:
            raise ValueError(
                f"gains has shape {parts['gains'].shape} but there are {count} users; "
                "give one gain for each, reflection side first."
            )
        batch = common_batch(**{name: part.shape[:-1] for name, part in parts.items()})
        for name, part in parts.items():
            vars(self)[name] = np.broadcast_to(part, batch + part.shape[-1:])

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes; ``()`` for a single set of users."""
        return self.gains.shape[:-1]

    @classmethod
    def random(
        cls,
        n_users: tuple[int, int] = (2, 2),
        rng: Seed = None,
        *,
        max_deg: float = 60,
        min_sine_gap: float = 1 / 16,
        batch: Batch = (),
    ) -> Self:
        """Users at uniform random angles, with gains of unit modulus and random phase.

        Parameters
        ----------
        n_users : tuple of int
            Number on the reflection side and on the transmission side.
        rng : int or numpy.random.Generator, optional
            Source of the angles and gains.
        max_deg : float
            Angles lie within this many degrees of broadside.
        min_sine_gap : float
            Least difference between the sines of two angles on one side. The book uses 1/N.
        batch : int or tuple of int
            Leading axes, for that many independent sets of users.
        """
        rng, shape = np.random.default_rng(rng), np.broadcast_shapes(batch)
        counts = user_counts(n_users)
        reflect, transmit = (_spread(rng, (*shape, k), max_deg, min_sine_gap) for k in counts)
        return cls(reflect, transmit, random_phasors(rng, (*shape, sum(counts))))


def _spread(rng: np.random.Generator, shape: tuple[int, ...], max_deg: float, gap: float) -> Array:
    """Ascending uniform angles, each set redrawn until its sines are `gap` apart."""
    angles, redraw = np.empty(shape), np.ones(shape[:-1], bool)
    for _ in range(10_000):
        angles[redraw] = np.sort(rng.uniform(-max_deg, max_deg, angles[redraw].shape))
        redraw = np.any(np.diff(np.sin(np.radians(angles))) < gap, axis=-1)
        if not redraw.any():
            return angles
    raise ValueError(
        f"{shape[-1]} users hardly fit within ±{max_deg}° with sines {gap:.3g} apart; "
        "ask for fewer users or a smaller min_sine_gap."
    )


def user_counts(n_users: object) -> tuple[int, int]:
    """Check that `n_users` is a pair of counts, and return it as two ints."""
    if not isinstance(n_users, tuple | list | np.ndarray) or np.shape(n_users) != (2,):
        raise ValueError(
            f"n_users must be a pair (reflection side, transmission side) such as (2, 2) or "
            f"(1, 0); got {n_users!r}."
        )
    return whole_number("n_users[0]", n_users[0], 0), whole_number("n_users[1]", n_users[1], 0)


def check_sides(surface: Surface, n_users: tuple[int, int]) -> None:
    """Raise a ValueError if users are placed behind a surface that only reflects."""
    if n_users[TRANSMIT] and surface.transmit is None:
        raise ValueError(
            "This surface only reflects (transmit=None), so it cannot hear the transmission "
            "side; give it transmit coefficients, or put no users there."
        )


def incident_field(users: Users, n_elements: int, spacing: float = 0.5) -> Array:
    """Field that reaches each element from each side, shape ``(..., 2, n_elements)``.

    Row 0 is x_R and row 1 is x_T: each side's steering vectors, weighted by the gains.
    """
    waves = users.gains[..., None] * steering(users.angles_deg, n_elements, spacing)
    per_side = [waves[..., users.sides == side, :].sum(axis=-2) for side in (REFLECT, TRANSMIT)]
    return np.stack(per_side, axis=-2)


def sensing_matrix(surface: Surface) -> Array:
    """The matrix from both sides' fields to the samples, shape ``(..., n_slots, 2N)``.

    It is the paper's Ψ transposed: ``y = sensing_matrix(surface) @ [x_R, x_T]``.
    """
    weights = surface.weights
    return np.concatenate([weights[..., REFLECT, :, :], weights[..., TRANSMIT, :, :]], axis=-1)


def slot_operator(surface: Surface) -> Array:
    """The paper's block-diagonal Φ, shape ``(..., n_slots, n_slots * N)``.

    Row t applies that slot's reflection weights to that slot's own field r(t). It is nearly
    all zeros, so the solvers use its blocks, ``surface.weights[..., 0, :, :]``, instead.
    """
    blocks = np.eye(surface.n_slots)[:, :, None] * surface.weights[..., REFLECT, None, :, :]
    return blocks.reshape(*surface.batch_shape, surface.n_slots, -1)


def coupling(surface: Surface) -> Array:
    """Transmission over reflection in each slot, g(t), shape ``(..., n_slots)``.

    In Scenario 1 all elements share this ratio. Otherwise it is their mean, leaving out any
    element that reflects nothing.
    """
    reflect, transmit = np.moveaxis(surface.weights, -3, 0)
    live = reflect != 0
    ratio = np.divide(transmit, reflect, out=np.zeros_like(reflect), where=live)
    return ratio.sum(axis=-1) / np.maximum(live.sum(axis=-1), 1)


def responses(surface: Surface, angles_deg: ArrayLike, sides: ArrayLike) -> Array:
    """What the receiver would record from a lone unit-gain user at each angle.

    Parameters
    ----------
    surface : Surface
    angles_deg : array_like, shape (..., K)
        Angles from broadside, degrees.
    sides : array_like
        0 (reflection) or 1 (transmission): one for all the angles, or one for each.

    Returns
    -------
    numpy.ndarray, shape (..., n_slots, K)
        One column for each user.
    """
    fields = steering(np.atleast_1d(angles_deg), surface.n_elements, surface.spacing)
    return receive(surface.weights, fields, np.asarray(sides))


def receive(weights: Array, fields: Array, sides: Array) -> Array:
    """Samples ``(..., n_slots, K)`` made by K `fields` ``(..., K, N)``, each on its own side."""
    on_side = np.atleast_1d(sides)[..., None, :, None] == [[[REFLECT]], [[TRANSMIT]]]
    heard = weights @ (fields[..., None, :, :] * on_side).mT
    return heard[..., REFLECT, :, :] + heard[..., TRANSMIT, :, :]


def noise_power(snr_db: ArrayLike) -> Array:
    """Noise variance for an SNR in dB, taken per unit-gain user and per element."""
    snr = np.asarray(snr_db, dtype=float)
    if np.any(np.isnan(snr) | np.isneginf(snr)):
        raise ValueError(f"snr_db must be a number of decibels, or inf for no noise; got {snr}.")
    return np.asarray(10 ** (-snr / 10))


def simulate(surface: Surface, users: Users, snr_db: ArrayLike = 15, rng: Seed = None) -> Array:
    """One complex sample for each slot, as the receiver would record it.

    Parameters
    ----------
    surface : Surface
    users : Users
    snr_db : float or array_like, shape (...)
        SNR of a unit-gain user at one element, before the surface; ``np.inf`` for no noise.
    rng : int or numpy.random.Generator, optional
        Source of the noise.

    Returns
    -------
    numpy.ndarray, shape (..., n_slots)

    Examples
    --------
    >>> simulate(Surface.uniform(rng=0), Users([20], [-35]), snr_db=[0, 10, 20], rng=1).shape
    (3, 64)
    """
    check_sides(surface, users.n_users)
    power = noise_power(snr_db)
    batch = common_batch(surface=surface.batch_shape, users=users.batch_shape, snr_db=power.shape)
    signal = apply(responses(surface, users.angles_deg, users.sides), users.gains)
    real, imaginary = np.random.default_rng(rng).standard_normal((2, *batch, surface.n_slots))
    return signal + np.sqrt(power[..., None] / 2) * (real + 1j * imaginary)


def without_static_path(y: Array, surface: Surface) -> tuple[Array, Surface]:
    """Take the mean over slots out of the samples and of the surface alike.

    Least squares on the result equals least squares on the original with one more unknown: a
    constant that reaches the receiver past the surface.
    """
    reflect = surface.reflect - surface.reflect.mean(axis=-2, keepdims=True)
    transmit = surface.transmit
    if transmit is not None:
        transmit = transmit - transmit.mean(axis=-2, keepdims=True)
    centred = Surface(reflect, transmit, surface.channel, surface.spacing)
    return y - y.mean(axis=-1, keepdims=True), centred


def capture_batch(y: Array, surface: Surface) -> tuple[int, ...]:
    """The leading axes to which samples and surface broadcast."""
    return common_batch(y=y.shape[:-1], surface=surface.batch_shape)


def capture_rows(
    y: Array, surface: Surface, static_path: bool
) -> tuple[tuple[int, ...], Array, Array]:
    """The batch's shape, and its samples ``(n, T)`` and weights ``(n, 2, T, N)`` as rows."""
    if static_path:
        y, surface = without_static_path(y, surface)
    batch = capture_batch(y, surface)
    return batch, as_rows(y, batch, 1), as_rows(surface.weights, batch, 3)
