"""What the filter's variance does not say about a level: how far sensors disagree, and where they read.

The level is the mean of a population from which the sensors are drawn. With n of them, whose lasting errors
have the variance s², no amount of data brings its variance below s²/n. The stream's own spread estimates s²,
with the config's value as a prior, and the bounds are Student's.
"""

import math

from streamfilter.filtering.buffers import Band, Posteriors, Work
from streamfilter.filtering.kernel.design import share_of
from streamfilter.filtering.rates import Z95
from streamfilter.filtering.row import Layout
from streamfilter.filtering.sensors.adaptive import ROUNDING
from streamfilter.filtering.sensors.calibration import Reference, calibrated, line
from streamfilter.filtering.sensors.habits import OVERDUE, habits, has_reported
from streamfilter.filtering.sensors.states import condition
from streamfilter.filtering.statespace.system import System
from streamfilter.jit import inline, routine

PRIOR_SENSORS = 4.0
"""What the config says of the spread is worth this many sensors."""
SLACK = 3.0
"""The level may lie this many deviations of noise beyond the values."""


@routine
def report(system: System, layout: Layout, work: Work, out: Posteriors, k: int, present: bool) -> None:
    """Write the level's `Band`. A step that is not of the `present` is a forecast, which is not confined."""
    band, rules = Band(out.band[k], 0), system.robustness
    band.margin, band.lowest, band.highest = _margin(system, layout, work), -math.inf, math.inf
    if present and rules.gate and not system.sensors.period:
        _confine(system, layout, work, band)


@inline
def _student_95(degrees: float) -> float:
    """Approximate the quantile of Student's t by its series, which is within 0.3% from 4 degrees on."""
    return Z95 + (2.372 + (2.823 + 2.556 / degrees) / degrees) / degrees


@routine
def _margin(system: System, layout: Layout, work: Work) -> float:
    row, rules = work.row, system.robustness
    count, total, squares, rounding = 0.0, 0.0, 0.0, 0.0
    for i in range(len(work.y)):
        share = share_of(system, layout, row, i)
        if share:
            error = _lasting_error(system, layout, work, i) if system.inputs.members else 0.0
            count, total, squares = count + share, total + share * error, squares + share * error * error
            rounding += share * ROUNDING * habits(row, layout, i).resolution ** 2 if rules.learn else 0.0
    degrees = PRIOR_SENSORS + max(count - 1.0, 0.0)
    spread = max(squares - total * total / count, 0.0) if count > 1.0 else 0.0
    variance = _student_95(degrees) ** 2 * (PRIOR_SENSORS * rules.calibration.spread + spread) / degrees
    return math.sqrt((variance + Z95**2 * rounding / max(count, 1.0)) / max(count, 1.0))


@inline
def _lasting_error(system: System, layout: Layout, work: Work, i: int) -> float:
    """Return how far a sensor's signal is from the states that the group shares."""
    row, rules, error = work.row, system.robustness, 0.0
    deviation = len(work.m) - len(rules.owners) + rules.first_deviation + i
    if rules.first_deviation >= 0:
        error += work.m[deviation] + (work.m[deviation - len(work.y)] if system.inputs.shares else 0.0)
    if rules.calibration.applied:
        fit = line(row, layout, i)
        error += fit.offset - fit.base + fit.gain * Reference(row, layout.calibration).consensus
        error += fit.distance if rules.first_deviation < 0 else 0.0
    return float(error)


@routine
def _confine(system: System, layout: Layout, work: Work, band: Band) -> None:
    """Bound the level by the trusted values, under `learn` or while the filter keeps some value out."""
    row, rules = work.row, system.robustness
    lowest, highest, flagged = math.inf, -math.inf, False
    for i in range(len(work.y)):
        own, habit = condition(row, layout, i), habits(row, layout, i)
        if not has_reported(row, habit, rules, OVERDUE):
            continue
        flagged |= own.verdict > 0
        if habit.used and (own.weight or len(work.y) == 1):
            slack = SLACK * math.sqrt((system.sensors.signal_variance[i] + work.v[i]) * work.factor[i])
            for value in (habit.last_used, habit.value if own.weight else habit.last_used):
                same = value
                if rules.calibration.applied:
                    same = calibrated(line(row, layout, i), value) + work.inputs[-1]
                lowest, highest = (
                    min(lowest, min(value, same) - slack),
                    max(highest, max(value, same) + slack),
                )
    if lowest <= highest and (rules.learn or flagged):
        band.lowest, band.highest = lowest, highest
