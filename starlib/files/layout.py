"""Which axis of each array counts the slots, the elements and the captures."""

from dataclasses import replace
from itertools import permutations, product

import numpy as np

from starlib.arrays import Array
from starlib.files.headers import Shape, Variable, check_elements, listing

# The last axes of each array, as documented; any before them count captures.
CORE_AXES = {"reflect": 2, "Psi": 2, "transmit": 2, "y": 1, "channel": 1}
LAYOUT = (
    "y has one capture a row, reflect and transmit are slots x elements, Psi is 2N x slots for "
    "N elements, and channel has one value an element"
)

Order = tuple[int, ...]  # an argument for numpy.transpose


def arrange(chosen: dict[str, Variable], notes: list[str]) -> dict[str, Array]:
    """Read the arrays, each turned to its documented orientation.

    Every orientation of every array is tried against the others' shapes. Should more than one
    fit, the nearest to the documented one is used, and `notes` says so.
    """
    variables, orders = {}, []
    for role in (role for role in CORE_AXES if role in chosen):
        diagonals = _diagonals(chosen[role]) if role in ("reflect", "transmit") else None
        variables[role] = diagonals or _without_spare_axes(chosen[role], CORE_AXES[role])
        orders.append([(0, 1)] if diagonals else _orders(len(variables[role].shape)))

    fitting = []
    for choice in product(*orders):
        reading = dict(zip(variables, choice, strict=True))
        shapes = {role: tuple(variables[role].shape[i] for i in reading[role]) for role in reading}
        if sizes := _slots_and_elements(shapes):
            fitting.append((reading, sizes))
    if not fitting:
        found = listing(chosen[role] for role in variables)
        raise ValueError(f"The shapes do not fit together: found {found}. Needed: {LAYOUT}.")
    reading, (n_slots, n_elements) = fitting[0]
    check_elements(n_elements)

    stored = {role: var.values().reshape(var.shape) for role, var in variables.items()}
    arrays = {role: stored[role].transpose(order) for role, order in reading.items()}
    in_doubt = [
        chosen[role]
        for role in stored
        if any(_differs(arrays[role], stored[role].transpose(other[role])) for other, _ in fitting)
    ]
    if in_doubt:
        notes.append(
            f"The shapes leave the orientation of {listing(in_doubt)} open; read as {n_slots} "
            f"slots and {n_elements} elements. Transpose what differs from the documented "
            f"layout: {LAYOUT}."
        )
    return arrays


def _differs(first: Array, second: Array) -> bool:
    return not np.array_equal(first, second)


def _orders(n_axes: int) -> list[Order]:
    """The orientations worth trying, the documented one first."""
    axes = tuple(range(n_axes))
    return list(permutations(axes)) if n_axes <= 3 else [axes, axes[::-1]]


def _without_spare_axes(variable: Variable, core_axes: int) -> Variable:
    """Make a row or a column a plain vector, and a stack of one matrix a plain matrix."""
    shape = variable.shape
    long_axes = tuple(size for size in shape if size != 1)
    if len(shape) != core_axes and len(long_axes) <= core_axes:
        shape = long_axes + (1,) * (core_axes - len(long_axes))
    return replace(variable, shape=shape)


def _diagonals(variable: Variable) -> Variable | None:
    """A stack of diagonal matrices as slots x elements; None for anything else."""
    shape = variable.shape
    if len(shape) != 3:
        return None
    pairs = [pair for pair in [(0, 1), (1, 2)] if shape[pair[0]] == shape[pair[1]] > 1]
    for first, second in pairs:  # MATLAB stacks along the last axis, NumPy along the first
        stack = variable.values()
        diagonals = np.diagonal(stack, axis1=first, axis2=second)
        if np.count_nonzero(diagonals) == np.count_nonzero(stack):
            return Variable(variable.path, diagonals.shape, diagonals.copy)
    if pairs and variable.path[-1].casefold().startswith("phi"):
        raise ValueError(
            f"{variable} has entries off the diagonal, which would couple the elements; give "
            "one diagonal matrix for each slot, or a slots x elements matrix."
        )
    return None


def _slots_and_elements(shapes: dict[str, Shape]) -> tuple[int, int] | None:
    """The sizes, if these shapes are the documented ones for some surface."""
    if "Psi" in shapes:
        n_slots, n_elements = shapes["Psi"][-1], shapes["Psi"][-2] // 2
    else:
        n_slots, n_elements = shapes["reflect"][-2:]
    matrix = n_slots, n_elements
    cores = {"y": (n_slots,), "channel": (n_elements,), "Psi": (2 * n_elements, n_slots)}
    captures = shapes["y"][:-1]
    for role, shape in shapes.items():
        core = cores.get(role, matrix)
        batch = shape[: -len(core)]
        if shape[-len(core) :] != core or len(batch) > len(captures):
            return None
        if any(size not in (1, n) for size, n in zip(batch[::-1], captures[::-1], strict=False)):
            return None
    return matrix
