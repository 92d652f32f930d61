"""Priors for the estimated settings, written as `--prior` takes them."""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from streamfilter.errors import UsageError
from streamfilter.learning.mle.optimiser import LocalCoordinates
from streamfilter.learning.parameters import Coordinate
from streamfilter.settings import suggestion


class _Family(NamedTuple):
    arguments: str
    roles: tuple[str, ...]
    log_density: Callable[..., float]
    """Of the coordinate, up to a constant."""


_ANY = ("variance", "share", "partial", "real")
_FAMILIES = {
    "half_cauchy": _Family("scale", ("variance",), lambda x, s: -math.log(x) / 2 - math.log1p(x / s / s)),
    "inverse_gamma": _Family("shape, scale", ("variance",), lambda x, a, b: -(a + 1) * math.log(x) - b / x),
    "log_normal": _Family(
        "median, sigma", ("variance",), lambda x, m, s: -math.log(x) - (math.log(x / m) / s) ** 2 / 2
    ),
    "beta": _Family("a, b", ("share",), lambda x, a, b: (a - 1) * math.log(x) + (b - 1) * math.log1p(-x)),
    "normal": _Family("mean, sd", _ANY, lambda x, m, s: -(((x - m) / s) ** 2) / 2),
    "uniform": _Family("low, high", _ANY, lambda x, low, high: 0.0),
}


class Prior(NamedTuple):
    family: str
    arguments: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{number:g}' for number in self.arguments)})"

    def log_density(self, value: float) -> float:
        """Return the log density at a value within `support`."""
        return _FAMILIES[self.family].log_density(value, *self.arguments)

    def support(self) -> tuple[float, ...]:
        return self.arguments if self.family == "uniform" else (-math.inf, math.inf)

    def subject(self, coordinate: Coordinate, full: bool) -> str:
        """Say in words what the distribution is of."""
        name = coordinate.label
        if coordinate.role == "partial":
            return f"the partial autocorrelation at {name}"
        if full:
            name = f"{'D' if coordinate.role == 'variance' else 'L'} of LDL' at {name}"
        return f"sqrt({name})" if self.family == "half_cauchy" else name


def parse_priors(texts: Sequence[str]) -> dict[str, Prior]:
    """Parse texts such as `V=inverse_gamma(2, 0.5)`."""
    priors = {}
    for text in texts:
        if not (found := re.fullmatch(r"\s*([\w\[\]]+)\s*[=~]\s*([\w-]+)\s*\((.*)\)\s*", text)):
            raise UsageError(
                f"--prior {text!r}: expected a setting and a distribution, as in 'V=inverse_gamma(2, 0.5)'"
            )
        family = found[2].lower().replace("-", "_")
        if family not in _FAMILIES:
            raise UsageError(f"--prior {text!r}: unknown distribution; {suggestion(family, _FAMILIES)}")
        priors[found[1]] = Prior(family, _arguments(text, family, found[3].split(",")))
    return priors


def _arguments(text: str, family: str, words: list[str]) -> tuple[float, ...]:
    expected = _FAMILIES[family].arguments
    rule = {"uniform": "low under high", "normal": "sd above 0"}.get(family, "numbers above 0")
    error = UsageError(f"--prior {text!r}: expected {family}({expected}), with {rule}")
    try:
        numbers = tuple(map(float, words))
    except ValueError:
        raise error from None
    if len(numbers) != expected.count(",") + 1 or not np.isfinite(numbers).all():
        raise error
    positive = {"uniform": numbers[-1] - numbers[0], "normal": numbers[-1]}.get(family, min(numbers))
    if positive <= 0:
        raise error
    return numbers


def require_known(stated: dict[str, Prior], coordinates: Sequence[Coordinate]) -> None:
    known = dict.fromkeys(c.setting for c in coordinates)
    for name in stated.keys() - known.keys() - {c.label for c in coordinates}:
        raise UsageError(f"--prior: {name} is not being estimated; {suggestion(name, known)}")


def choose(local: LocalCoordinates, stated: dict[str, Prior]) -> list[Prior]:
    """Choose a prior for each coordinate.

    The defaults take their units from the fit, and are nearly flat over it.
    """
    space, priors = local.likelihood.space, []
    for i, coordinate in enumerate(space.coordinates):
        factor = space.is_full(coordinate.setting) and coordinate.role == "real"
        prior = stated.get(coordinate.label) or (None if factor else stated.get(coordinate.setting))
        prior = prior or _default(coordinate, abs(local.centre[i]) + 10 * local.units[i] or 1.0)
        low, high = prior.support()
        if (
            coordinate.role not in _FAMILIES[prior.family].roles
            or low >= space.upper[i]
            or high <= space.lower[i]
        ):
            suitable = ", ".join(
                name for name, family in _FAMILIES.items() if coordinate.role in family.roles
            )
            raise UsageError(
                f"--prior: {prior} does not suit {coordinate.label}, which lies between {space.lower[i]:.2g} "
                f"and {space.upper[i]:.2g}; it takes {suitable}"
            )
        priors.append(prior)
    return priors


def _default(coordinate: Coordinate, size: float) -> Prior:
    if coordinate.role == "variance":
        return Prior("half_cauchy", (float(f"{5 * math.sqrt(size):.1g}"),))
    if coordinate.role == "real":
        return Prior("normal", (0.0, float(f"{10 * size:.1g}")))
    return Prior("uniform", (0.0 if coordinate.role == "share" else -1.0, 1.0))
