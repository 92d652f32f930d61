"""A sensor's state, and the one table that changes it. An alarm is open in FAULTY and RECOVERING."""

import numpy as np

from streamfilter.filtering.row import DRIFT, FINE, OUTLIER, RANGE, Layout
from streamfilter.filtering.sensors.accumulator import CALM, accumulate
from streamfilter.jit import Bytes, Floats, inline, routine
from streamfilter.jit.fields import Fields

NEW, TRUSTED, SUSPECT, FAULTY, RECOVERING = range(5)
"""It has given no value; its values are used; its last one failed; all are kept out; they are used again."""

SETTLED, QUIET, PASSED, FAILED, LASTED = range(5)
"""What a value signals. Its evidence is calm, and the score is 0; it is calm; it is within the limit; it is
beyond; it is beyond, and the score is over H."""

# fmt: off
TRANSITIONS = np.array([
    # SETTLED  QUIET       PASSED      FAILED   LASTED
    [TRUSTED,  TRUSTED,    TRUSTED,    SUSPECT, FAULTY],  # NEW
    [TRUSTED,  TRUSTED,    TRUSTED,    SUSPECT, FAULTY],  # TRUSTED
    [TRUSTED,  TRUSTED,    TRUSTED,    SUSPECT, FAULTY],  # SUSPECT
    [TRUSTED,  RECOVERING, FAULTY,     FAULTY,  FAULTY],  # FAULTY
    [TRUSTED,  RECOVERING, RECOVERING, FAULTY,  FAULTY],  # RECOVERING
])
# fmt: on

FEW_VALUES = 4.0
"""Without `alarm_after`, one more than this many faulty values in a row have lasted."""


class Condition(Fields):
    """Each sensor's part of the `conditions` section."""

    state: int
    verdict: int
    """On its last value."""
    reason: int
    """Of its open alarm, or FINE: the verdict with which the fault had lasted."""
    score: float
    """The accumulator, as a multiple of `alarm_after`."""
    peak: float
    """The highest score since it was last 0."""
    since: float
    """When the score last left 0."""
    time: float
    """Of its last value."""
    weight: float
    """Its share in the group's level, from 0 to 1."""


@inline
def condition(row: Floats, layout: Layout, i: int) -> Condition:
    return Condition(row, layout.conditions, i)


@inline
def signal_of(evidence: float, score: float) -> int:
    if evidence > 1.0:
        return LASTED if score > 1.0 else FAILED
    return PASSED if evidence >= CALM else QUIET if score > 0.0 else SETTLED


@inline
def next_state(state: int, signal: int) -> int:
    return int(TRANSITIONS[min(max(state, 0), len(TRANSITIONS) - 1), signal])


@inline
def has_alarm(state: int) -> bool:
    return state >= FAULTY


@routine
def advance(
    own: Condition, verdict: int, evidence: float, dt: float, began: float, alarm_after: float
) -> None:
    """Take in a value's evidence, which stands for the time `dt`. A fault that it shows `began` then."""
    if not own.score and not own.reason:
        own.since, own.peak = began, 0.0
    own.score = accumulate(own.score, evidence, dt, alarm_after, FEW_VALUES)
    own.peak = max(own.peak, own.score)
    own.state, own.verdict = next_state(own.state, signal_of(evidence, own.score)), verdict
    own.reason = (own.reason or verdict or DRIFT) if has_alarm(own.state) else FINE


def suspects(section: Floats, patience: int, runs: Floats) -> Bytes:
    """Return the verdicts that are more than one or two outliers, for rows of `conditions`."""
    verdicts = Condition.table(section)["verdict"]
    passing = np.isin(verdicts, (OUTLIER, RANGE)) & (runs < patience)
    return np.where(passing, FINE, verdicts).astype(np.uint8)
