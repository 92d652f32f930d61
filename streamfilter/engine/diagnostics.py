"""Running statistics of each sensor's standardised innovations, kept in its stream's row.

Under a right model the innovations z are independent and N(0, 1). So their recent mean (the bias) is near
0, their mean square (the variance ratio) near 1, and their lag-1 autocorrelation near 0.
"""

import math
from typing import NamedTuple

import numpy as np

from streamfilter.engine.counters import INNOVATION_BUCKETS, ModelCounters
from streamfilter.filtering.bank import Bank
from streamfilter.filtering.buffers import Posteriors
from streamfilter.filtering.row import FLAG_NAMES, VERDICT_NAMES
from streamfilter.filtering.sensors.accumulator import CLEAR
from streamfilter.filtering.sensors.shifts import Vote
from streamfilter.filtering.sensors.states import suspects
from streamfilter.jit import Bytes, Floats, Ints, kernel
from streamfilter.jit.fields import Fields

DECAY = 0.99
"""Each innovation weighs this much of the next, so the statistics recall about a hundred."""
WARM_UP = 10
"""Readings to pass over beyond the size of the state, and innovations to gather before reporting."""
CLIP = 10.0
"""One wild value must not fill the statistics for thousands of readings."""
SUSPECT_SCORE = 10.0
MISFIT_RATIO, MISFIT_WEIGHT = 9.0, 30.0
"""Where sensors are not judged, a model does not fit once a sensor's variance ratio is this, over so many."""

_EDGE = INNOVATION_BUCKETS[-1]


class Innovations(Fields):
    """Each sensor's part of the `innovations` section: sums in which each term weighs DECAY of the next."""

    weight: float
    sum: float
    squares: float
    products: float
    """Of each innovation and the one before it."""
    last: float


class Diagnostics(NamedTuple):
    step: Floats
    last_seen: Floats
    bias: Floats
    variance_ratio: Floats
    autocorrelation: Floats
    score: Floats
    """How far the worst statistic of the worst sensor is from a right model's, in standard errors."""
    suspect: Bytes


def sections(sensors: int) -> dict[str, Floats]:
    return {"last_seen": np.array([np.nan]), "innovations": np.zeros(Innovations.length(sensors))}


def observe(bank: Bank, slots: Ints, seen: Floats, out: Posteriors, counters: ModelCounters) -> None:
    """Take in accepted readings, which arrived at the times `seen`."""
    warm_up = WARM_UP + len(bank.model.m0)
    at = bank.sections["last_seen"].start, bank.sections["innovations"].start
    judged = bank.model.system.robustness.gate < math.inf and len(out.verdicts) > 0
    misfits, counts = out.misfit[: 0 if judged else None], counters.innovation_counts
    counters.innovation_sum += _observe(bank.rows, at, slots, seen, out.step, out.z, warm_up, counts, misfits)
    defined = (out.diffuse == 0) & np.isfinite(out.nis)
    counters.readings += len(slots)
    counters.nis += float(out.nis.sum(where=defined))
    counters.degrees_of_freedom += int(out.degrees.sum(where=defined))
    if out.flags.any():
        counters.flags += {name: int(np.count_nonzero(out.flags & bit)) for bit, name in FLAG_NAMES.items()}
    if out.verdicts.any():
        counters.flags += {
            name: int(np.count_nonzero(out.verdicts == v)) for v, name in VERDICT_NAMES.items()
        }


@kernel
def _observe(
    rows: Floats,
    at: tuple[int, int],
    slots: Ints,
    seen: Floats,
    step: Floats,
    scores: Floats,
    warm_up: int,
    counts: Ints,
    misfits: Floats,
) -> float:
    """Update the statistics, and `misfits` unless it is empty. Returns the scores' sum."""
    total, (last_seen, innovations) = 0.0, at
    for k in range(len(slots)):
        row, misfit = rows[slots[k]], False
        row[last_seen] = np.fmax(row[last_seen], seen[k])
        for i in range(scores.shape[1]):
            if math.isnan(scores[k, i]):
                continue
            z = min(max(scores[k, i], -CLIP), CLIP)
            total += z
            counts[int(min(max(np.ceil(z + _EDGE), 0.0), 2 * _EDGE + 1))] += 1
            if step[k] > warm_up:
                own = Innovations(row, innovations, i)
                own.weight = DECAY * own.weight + 1.0
                own.sum = DECAY * own.sum + z
                own.squares = DECAY * own.squares + z * z
                own.products = DECAY * own.products + z * own.last
                own.last = z
                misfit |= own.weight > MISFIT_WEIGHT and own.squares > MISFIT_RATIO * own.weight
        if misfit and len(misfits):
            misfits[k] = CLEAR
    return total


def summarise(bank: Bank, slots: slice | Ints) -> Diagnostics:
    rows, system = bank.rows[slots], bank.model.system
    n = len(system.sensors.row)
    bias, ratio, autocorrelation = np.empty((3, len(rows), n))
    score = np.zeros(len(rows))
    _summarise(rows, bank.sections["innovations"].start, bias, ratio, autocorrelation, score)
    suspect = np.zeros((len(rows), n), dtype=np.uint8)
    if system.robustness.gate and len(rows):
        runs = Vote.table(rows[:, bank.sections["votes"]])["run"]
        suspect = suspects(rows[:, bank.sections["conditions"]], system.robustness.patience, runs)
        score += SUSPECT_SCORE * np.count_nonzero(suspect, axis=1)
    last_seen = rows[:, bank.sections["last_seen"].start].copy()
    return Diagnostics(bank.steps[slots].copy(), last_seen, bias, ratio, autocorrelation, score, suspect)


@kernel
def _summarise(
    rows: Floats, at: int, bias: Floats, ratio: Floats, autocorrelation: Floats, score: Floats
) -> None:
    for k in range(len(rows)):
        for i in range(bias.shape[1]):
            own = Innovations(rows[k], at, i)
            weight = own.weight
            bias[k, i] = ratio[k, i] = autocorrelation[k, i] = np.nan
            if weight < (1.0 - DECAY ** (WARM_UP - 0.5)) / (1.0 - DECAY):
                continue
            mean, square = own.sum / weight, own.squares / weight
            spread = square - mean * mean
            lagged = (own.products / weight - mean * mean) / spread if spread > 1e-9 * square else 0.0
            bias[k, i], ratio[k, i], autocorrelation[k, i] = mean, square, min(max(lagged, -1.0), 1.0)
            # The weighted sums are as precise as this many equal terms. The cube root of a χ² is near normal.
            size = weight * (1.0 + DECAY) / (2.0 - weight * (1.0 - DECAY))
            width = math.sqrt(2.0 / (9.0 * size))
            correlated = math.sqrt(size) * max(abs(mean), abs(autocorrelation[k, i]))
            score[k] = max(score[k], correlated, abs(np.cbrt(square) - 1.0 + width * width) / width)
