"""Algorithms 1 and 2 as the paper prints them, loop by loop, using nothing from starlib."""

import numpy as np
from scipy.linalg import block_diag


def hankel(x, alpha):
    return np.array([[x[i + m] for m in range(alpha + 1)] for i in range(len(x) - alpha)])


def anti_diagonal_means(matrix):
    entries = [[] for _ in range(sum(matrix.shape) - 1)]
    for (i, m), value in np.ndenumerate(matrix):
        entries[i + m].append(value)
    return np.array([sum(values) / len(values) for values in entries])


def rank_k(matrix, k):
    u, s, vh = np.linalg.svd(matrix, full_matrices=False)
    return u[:, :k] @ np.diag(s[:k]) @ vh[:k]


def angles(matrix, k):
    c = np.linalg.svd(matrix)[2].conj().T[:, -1]
    roots = sorted(np.roots(c[::-1]), key=lambda z: abs(abs(z) - 1))[:k]
    return np.sort(-np.degrees(np.arcsin(np.angle(roots) / np.pi)))


def iterate(y, operator, project, most, tolerance):
    mu = 1 / (2 * np.linalg.norm(operator, 2) ** 2)
    iterates = [np.zeros(operator.shape[1], complex)]
    for _ in range(most):
        b = iterates[-1]
        iterates.append(project(b + 2 * mu * operator.conj().T @ (y - operator @ b)))
        if np.linalg.norm(iterates[-1] - b) <= tolerance:
            break
    return np.array(iterates)


def stack(b, n_slots, alpha):
    return np.vstack([hankel(part, alpha) for part in np.split(b, n_slots)])


def clean_stack(b, n_slots, alpha, k):
    low = rank_k(stack(b, n_slots, alpha), k)
    return np.concatenate([anti_diagonal_means(block) for block in np.split(low, n_slots)])


def algorithm_1(y, h, reflect, k, alpha, most, tolerance=1e-7):
    phi = block_diag(*[h @ np.diag(row) for row in reflect])
    iterates = iterate(y, phi, lambda b: clean_stack(b, len(y), alpha, k), most, tolerance)
    return iterates, angles(stack(iterates[-1], len(y), alpha), k)


def algorithm_1_tied(y, h, reflect, g, k, alpha, most):
    """The tied form at full size: build every slot's field, project, and solve for the sides."""
    ties = np.kron(np.column_stack([np.ones(len(y)), g]), np.eye(len(h)))
    phi = block_diag(*[h @ np.diag(row) for row in reflect])

    def project(x):
        return np.linalg.lstsq(ties, clean_stack(ties @ x, len(y), alpha, k))[0]

    return iterate(y, phi @ ties, project, most, 0)


def algorithm_2(y, h, reflect, transmit, k_r, k_t, alpha, most, tolerance=1e-7):
    psi = np.column_stack(
        [
            np.hstack([np.eye(len(h)), np.diag(t / r)]).T @ np.diag(r) @ h
            for r, t in zip(reflect, transmit, strict=True)
        ]
    )

    def project(beta):
        low = rank_k(np.hstack([hankel(half, alpha) for half in np.split(beta, 2)]), k_r + k_t)
        return np.concatenate([anti_diagonal_means(half) for half in np.hsplit(low, 2)])

    iterates = iterate(y, psi.T, project, most, tolerance)
    x_r, x_t = np.split(iterates[-1], 2)
    return iterates, angles(hankel(x_r, alpha), k_r), angles(hankel(x_t, alpha), k_t)
