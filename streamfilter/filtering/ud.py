"""Covariances in factored form, and the two operations that the whole filter is made of.

A covariance is held as C = Σ_j d_j u_j u_j', where u_j[j] = 1 and u_j is zero beyond j (the UD form).
Row j of the square array `P` holds u_j[:j], then d_j on the diagonal. No operation subtracts one
variance from another, so none can turn negative, and zero variances need no special care.

A negative d_j stands for κ|d_j| in the limit κ → ∞: a direction about which nothing is known yet.
The same arithmetic carries that limit exactly, which makes the diffuse start part of the one filter.
"""

from typing import NamedTuple

import numpy as np

from streamfilter.jit import Floats, Ints, inline, kernel

CANCELLED = 1e-11
"""A sum this much smaller than its terms is rounding error, and is taken as zero. The test is relative,
so it does not depend on units. Without it, error would pass for information about a diffuse direction."""


SMALL = 2
"""With no more variables than this, skipping zeros costs more than multiplying by them."""


class SparseRows(NamedTuple):
    """Affine functions of the variables, h'X + bias. Each h is stored in column order, without its zeros
    unless the model is SMALL."""

    starts: Ints
    columns: Ints
    weights: Floats
    bias: Floats


@inline
def flush_cancellation(total: float, size: float) -> float:
    return 0.0 if abs(total) < CANCELLED * size else total


@inline
def givens(base: float, weight: float, x: float) -> tuple[float, float, float, float]:
    """Merge weight·x² into `base`: a Givens rotation without the square root.

    Returns the new base, the weight that is left over, and the mixing factors
    keep = base / total and gain = weight·x / total.
    """
    if base < 0.0 <= weight:
        return base, weight, 1.0, 0.0
    term = weight * x * x
    if weight < 0.0 <= base:
        return term, base / (x * x), 0.0, 1.0 / x
    total = base + term
    if total == 0.0:
        return base, weight, 1.0, 0.0
    keep = base / total
    return total, weight * keep, keep, weight * x / total


@inline
def rank_one_update(P: Floats, size: int, a: Floats, weight: float) -> None:
    """C += weight·a a' over the first `size` variables (Agee and Turner, 1972). Overwrites `a`."""
    for j in range(size - 1, -1, -1):
        x = a[j]
        if x == 0.0:
            continue
        if weight == 0.0:
            return
        P[j, j], weight, keep, gain = givens(P[j, j], weight, x)
        for i in range(j):
            u, ai = P[j, i], a[i]
            a[i] = flush_cancellation(ai - x * u, abs(ai))
            P[j, i] = flush_cancellation(keep * u + gain * ai, abs(gain * ai))


@inline
def loading(P: Floats, n_augmented: int, j: int, rows: SparseRows, row: int) -> float:
    """h'u_j: how much of factor j a row sees."""
    if n_augmented <= SMALL:
        first, own = (
            rows.weights[np.uint64(row * n_augmented)],
            rows.weights[np.uint64(row * n_augmented + j)],
        )
        return flush_cancellation(first * P[1, 0] + own, abs(first * P[1, 0]) + abs(own)) if j else first
    total, size = 0.0, 0.0
    for p in range(np.uint64(rows.starts[row]), np.uint64(rows.starts[row + 1])):
        i = np.uint64(rows.columns[p])
        if i > np.uint64(j):
            break
        term = rows.weights[p] if i == np.uint64(j) else rows.weights[p] * P[j, i]
        total += term
        size += abs(term)
    return flush_cancellation(total, size)


@inline
def expectation(m: Floats, n_augmented: int, rows: SparseRows, row: int) -> float:
    total: float = rows.bias[np.uint64(row)]
    if n_augmented <= SMALL:
        for i in range(n_augmented):
            total += rows.weights[np.uint64(row * n_augmented + i)] * m[i]
        return total
    for p in range(np.uint64(rows.starts[row]), np.uint64(rows.starts[row + 1])):
        total += rows.weights[p] * m[np.uint64(rows.columns[p])]
    return total


@inline
def variance(P: Floats, size: int, rows: SparseRows, row: int) -> float:
    """h'C h, or NaN where it is infinite."""
    total = 0.0
    for j in range(size):
        f, d = loading(P, size, j, rows, row), P[j, j]
        term = (d if d >= 0.0 else np.nan) * f * f
        total += term if f != 0.0 else 0.0
    return total


@inline
def bierman_update(
    m: Floats, P: Floats, size: int, rows: SparseRows, row: int, error: float, noise: float, K: Floats
) -> float:
    """Condition on one value that missed its expectation by `error` (Bierman, 1977).

        Q = h'C h + noise      K = C h / Q      m += K·error      C -= K Q K'

    Returns Q: negative if the value fixed a diffuse direction, zero if it was known already.
    """
    Q = noise
    for j in range(size):
        K[j] = 0.0
        f = loading(P, size, j, rows, row)
        if f == 0.0:
            continue
        Q, P[j, j], keep, gain = givens(Q, P[j, j], f)
        for i in range(j):
            u = P[j, i]
            P[j, i] = flush_cancellation(u - f * K[i], abs(u))
            K[i] = keep * K[i] + gain * u
        K[j] = gain
    for j in range(size):
        m[j] += K[j] * error
    return Q


@inline
def copy_factors(target: Floats, source: Floats, size: int) -> None:
    for j in range(size):
        for i in range(j + 1):
            target[j, i] = source[j, i]


@kernel
def _accumulate(P: Floats, directions: Floats, weights: Floats) -> None:
    for k in range(len(weights)):
        rank_one_update(P, len(P), directions[k], weights[k])


def from_terms(directions: Floats, weights: Floats) -> Floats:
    """Factor Σ_k weights[k]·a a', where each a is a row of `directions`."""
    P = np.zeros((directions.shape[1], directions.shape[1]))
    _accumulate(P, np.array(directions, dtype=float, order="C"), np.array(weights, dtype=float))
    return P


def terms_of(covariance: Floats) -> tuple[Floats, Floats]:
    """Split a covariance, singular or not, into directions and weights for `from_terms`.

    This is Cholesky's method, pivoting on the variable with the largest share of its variance left,
    so that rank is judged without regard to units.
    """
    rest, variances = covariance.astype(float), np.diag(covariance)
    if np.count_nonzero(rest) == np.count_nonzero(variances):
        return np.eye(len(rest))[variances > 0], variances[variances > 0]
    directions, weights = [], []
    for _ in range(len(rest)):
        shares = np.diag(rest) / np.where(variances > 0, variances, np.inf)
        j = int(np.argmax(shares))
        if shares[j] < 1e-14 * len(rest):
            break
        weights.append(rest[j, j])
        directions.append(rest[j] / rest[j, j])
        rest -= weights[-1] * np.outer(directions[-1], directions[-1])
        rest[j, :] = rest[:, j] = 0.0
    return np.array(directions).reshape(-1, len(rest)), np.array(weights)


def split(P: Floats) -> tuple[Floats, Floats]:
    """The directions and weights of one factored covariance, or of a stack of them."""
    return np.tril(P, -1) + np.eye(P.shape[-1]), np.diagonal(P, axis1=-2, axis2=-1)
