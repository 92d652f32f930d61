"""Numbers, vectors and matrices as the config writes them."""

from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from streamfilter.errors import ConfigError
from streamfilter.jit import Floats

# The title is the setting's role, which tells `fit` what values it may take.
Matrix = Annotated[Any, Meta(title="real")]
Vector = Annotated[Any, Meta(title="real")]
Covariance = Annotated[Any, Meta(title="covariance")]
Variances = Annotated[Any, Meta(title="variance")]


def numbers(key: str, value: object, expected: str, *, infinite: bool = False) -> Floats:
    if value is None:
        raise ConfigError(f"{key}: this setting is required; expected {expected}")
    cells = np.array(value, dtype=object)
    for cell in cells.flat:
        if isinstance(cell, list):
            raise ConfigError(f"{key}: its rows differ in length; expected {expected}")
        if isinstance(cell, bool) or not isinstance(cell, int | float | np.integer | np.floating):
            raise ConfigError(f"{key}: {cell!r} is not a number; expected {expected}")
        if not (-1e200 < cell < 1e200 or (infinite and cell == np.inf)):
            raise ConfigError(f"{key}: {cell} is not a usable number; expected {expected}")
    if cells.size == 0:
        raise ConfigError(f"{key}: the list is empty; expected {expected}")
    return cells.astype(float)


def size_of(value: object, axis: int = 0) -> int | None:
    """The number of rows (or columns) that a setting shows, if it is more than a single number."""
    shape = np.array(value, dtype=object).shape
    return (shape[min(axis, len(shape) - 1)] or None) if shape else None


def first_size(*sizes: int | None) -> int:
    return next((size for size in sizes if size), 1)


def vector(key: str, value: object, size: int) -> Floats:
    expected = f"a number or a list of {size}"
    array = numbers(key, value, expected)
    if array.shape not in ((), (size,)):
        raise ConfigError(f"{key}: expected {expected}, got {_describe(array)}")
    return np.broadcast_to(array, size).copy()


def variances(key: str, value: object, size: int) -> Floats:
    array = vector(key, value, size)
    if array.min() < 0:
        raise ConfigError(f"{key}: a variance cannot be negative, got {array.min():g}")
    return array


def variance(key: str, value: object) -> float:
    return float(variances(key, value, 1)[0])


def matrix(key: str, value: object, rows: int, columns: int, *, infinite: bool = False) -> Floats:
    """For a square matrix, a number is that multiple of I and a flat list is the diagonal.
    A matrix of one row or one column may be a flat list too."""
    expected = f"a {rows}×{columns} matrix"
    if rows == columns:
        expected += f", its diagonal as a list of {rows}, or a number"
    array = numbers(key, value, expected, infinite=infinite)
    if rows == columns and array.shape in ((), (rows,)):
        return np.diag(np.broadcast_to(array, rows))
    if array.shape == (rows, columns) or (min(rows, columns) == 1 and array.shape == (rows * columns,)):
        return array.reshape(rows, columns)
    raise ConfigError(f"{key}: expected {expected}; got {_describe(array)}")


def covariance(key: str, value: object, size: int, *, infinite: bool = False) -> Floats:
    """With `infinite`, a variance may be `inf`."""
    array = matrix(key, value, size, size, infinite=infinite)
    diagonal = np.diag(array)
    if diagonal.min() < 0:
        raise ConfigError(f"{key}: not a covariance: it has the negative variance {diagonal.min():g}")
    if np.count_nonzero(array) == np.count_nonzero(diagonal):
        return array
    if np.isinf(array).sum() > np.isinf(diagonal).sum():
        raise ConfigError(f"{key}: not a covariance: only its diagonal may be inf")
    check_covariance(key, np.where(np.isinf(diagonal) | np.isinf(diagonal)[:, None], 0.0, array))
    return (array + array.T) / 2


def check_covariance(key: str, array: Floats) -> None:
    """The test is on the correlations, so that it does not depend on units."""
    deviations = np.sqrt(np.diag(array))
    bounds = np.outer(deviations, deviations)
    if (np.abs(array - array.T) > 1e-9 * bounds).any():
        raise ConfigError(f"{key}: not a covariance: it is not symmetric")
    correlations = array / np.where(bounds > 0, bounds, 1.0)
    if array[bounds == 0].any() or np.linalg.eigvalsh(correlations)[0] < -1e-9:
        raise ConfigError(
            f"{key}: not a covariance: it is not positive semi-definite "
            f"(its smallest eigenvalue is {np.linalg.eigvalsh(array)[0]:.3g})"
        )


def _describe(array: Floats) -> str:
    if array.ndim == 0:
        return "a number"
    return f"a list of {len(array)}" if array.ndim == 1 else "×".join(map(str, array.shape))
