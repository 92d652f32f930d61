"""The log-likelihood of a dataset, reading by reading, as a function of the estimated settings."""

from collections.abc import Iterator

import numpy as np

from streamfilter.errors import ConfigError, ReadingError
from streamfilter.filtering.bank import Bank
from streamfilter.filtering.buffers import Posteriors
from streamfilter.filtering.statespace.system import ON_SHIFT
from streamfilter.jit import Floats, Ints
from streamfilter.learning.dataset import Dataset
from streamfilter.learning.parameters import Space

MOST_TERMS = 50_000
"""Of a longer dataset, neighbouring readings' terms are added up, which bounds the memory for scores."""


class Likelihood:
    """The log-likelihood as a function of the estimated settings.

    Values without a proper forecast are conditioned on, not scored. Where `shifts` marks a reading, the level
    is forgotten before it, so that a jump does not count as drift.
    """

    def __init__(self, space: Space, dataset: Dataset, shifts: np.ndarray | None = None) -> None:
        self.space, self.dataset = space, dataset
        self.shifts = np.zeros(len(dataset), dtype=bool) if shifts is None else shifts
        self.values = 0
        """How many values are scored. A point that scores another number cannot be compared."""
        stretches = list(self._stretches())
        self._pieces = [(dataset.take(own), dataset.batch.slots[own[self.shifts[own]]]) for own in stretches]
        settling = _settling(dataset)
        self._unscored = [np.flatnonzero(settling[own]) for own in stretches]
        self._last: tuple[bytes, list[Posteriors]] = b"", []
        self._cuts = np.arange(0, len(dataset), len(dataset) // MOST_TERMS + 1)

    def anchor(self, point: Floats) -> bool:
        """Count the values that are scored at an ordinary point. False if the filter fails there."""
        outs = self.filter(point)
        self.values = int(sum(out.degrees.sum() for out in outs))
        return bool(outs)

    def terms(self, point: Floats) -> Floats | None:
        """Return each reading's log-likelihood, or None if the model is not valid or the filter fails."""
        outs = self.filter(point)
        if not outs or sum(out.degrees.sum() for out in outs) != self.values:
            return None
        terms = self.scores(outs[0]) if len(outs) == 1 else np.concatenate([self.scores(out) for out in outs])
        terms = terms if len(terms) == len(self._cuts) else np.add.reduceat(terms, self._cuts)
        return terms if abs(terms.sum()) < 1e140 else None

    def scores(self, out: Posteriors) -> Floats:
        """Return each reading's term. A subclass may take the errors to be other than normal."""
        return out.loglik

    def __call__(self, point: Floats) -> float:
        terms = self.terms(point)
        return -np.inf if terms is None else float(terms.sum())

    def first(self, size: int) -> "Likelihood":
        """Return the likelihood of `size` readings, from as few streams as have them."""
        reading_index = np.sort(np.argsort(self.dataset.batch.slots, kind="stable")[:size])
        return Likelihood(self.space, self.dataset.take(reading_index), self.shifts[reading_index])

    def filter(self, point: Floats) -> list[Posteriors]:
        """Filter at a point. The last result is kept, since one stage of a fit begins where another ended."""
        if point.tobytes() != self._last[0]:
            self._last = point.tobytes(), self._filter_afresh(point)
        return self._last[1]

    def _filter_afresh(self, point: Floats) -> list[Posteriors]:
        try:
            model = self.space.model_at(point)
            variants = [piece.variants(model) for piece, _ in self._pieces]
        except (ConfigError, ReadingError):
            return []
        bank, outs = self.dataset.bank(model), []
        for (piece, shifted), own in zip(self._pieces, variants, strict=True):
            if len(shifted):
                _forget_level(bank, shifted)
            outs.append(bank.advance(piece.batch, moments=False, variants=own))
        for out, unscored in zip(outs, self._unscored, strict=True):
            out.loglik[unscored] = out.degrees[unscored] = 0.0
        return [] if any(out.status.any() for out in outs) else outs

    def _stretches(self) -> Iterator[Ints]:
        """Yield the readings before their streams' first shifts, then those before the second, and so on."""
        slots = self.dataset.batch.slots
        passed = np.zeros(len(slots), dtype=np.int64)
        for slot in np.unique(slots[self.shifts]):
            passed[slots == slot] = np.cumsum(self.shifts[slots == slot])
        return (np.flatnonzero(passed == count) for count in np.unique(passed))


def _settling(dataset: Dataset) -> np.ndarray:
    """Mark the readings that only initialise a seasonal model.

    Their prior is a vast multiple of the variances in place of a diffuse one, so scoring these readings would
    pull the variances down.
    """
    settings, model = dataset.model.settings, dataset.model.canonical
    settling, cycles = np.zeros(len(dataset), dtype=bool), len(model.system.dynamics.cycles)
    if cycles and settings.C0 is None and settings.family == "gaussian":
        reading_index = np.flatnonzero(~np.isnan(dataset.batch.y).all(axis=1))
        reading_index = reading_index[np.argsort(dataset.batch.slots[reading_index], kind="stable")]
        slots = dataset.batch.slots[reading_index]
        earlier = np.arange(len(slots)) - np.searchsorted(slots, slots)
        settling[reading_index] = earlier < 2 * cycles + np.count_nonzero(np.diag(model.P0) < 0)
    return settling


def _forget_level(bank: Bank, slots: Ints) -> None:
    """Make the level diffuse in these streams.

    The states that a shift resets come first, so marking their factors leaves the others' alone.
    """
    loose = np.flatnonzero(bank.model.system.robustness.reset_level == ON_SHIFT)
    bank.rows[slots[:, None], bank.factor_columns(loose)] = -1.0
