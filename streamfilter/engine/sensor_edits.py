"""Changes to one sensor's part of a stream's row."""

import numpy as np

from streamfilter.engine.alarms import Episodes
from streamfilter.engine.diagnostics import Innovations
from streamfilter.engine.silence import Reports
from streamfilter.engine.totals import Total
from streamfilter.filtering.bank import PER_SENSOR, Bank
from streamfilter.filtering.sensors.calibration import REPLACED, Line
from streamfilter.filtering.timing.clock import Source
from streamfilter.filtering.ud import from_terms, split
from streamfilter.jit import Floats, Ints

_SECTIONS = PER_SENSOR | {
    "innovations": Innovations,
    "totals": Total,
    "alarms": Reports,
    "episodes": Episodes,
}
UNKNOWN_OFFSET = 1e6
"""A replaced sensor's offset starts with this many times the variance of a new sensor's."""
NO_SHARE = 1e-12
"""Its weight in the mean offset, which is part of the level: seen, but not enough to move that."""


def columns(bank: Bank, sensor: int) -> dict[str, Ints]:
    """Return where each section holds a sensor's part."""
    return {
        name: place.start + fields.length(sensor + (fields in (Source, Episodes))) + np.arange(fields.size)
        for name, fields in _SECTIONS.items()
        if (place := bank.sections[name]).stop - place.start > fields.length(fields in (Source, Episodes))
    }


def follow_names(bank: Bank, row: Floats, stored: tuple[str, ...], current: tuple[str, ...]) -> None:
    """Move each sensor's part to where its name now is. New names take the parts of those that have gone."""
    gone = iter(i for i in range(len(current)) if i >= len(stored) or stored[i] not in current)
    sources = [stored.index(name) if name in stored else next(gone) for name in current]
    before = row.copy()
    for target, source in enumerate(sources):
        for new, old in zip(columns(bank, target).values(), columns(bank, source).values(), strict=True):
            row[new] = before[old]
    for sensor, name in enumerate(current if bank.section("alarms").shape[1] else ()):
        if name not in stored:  # Its alarms were raised under another name.
            Reports(row, bank.sections["alarms"].start, sensor).open = 0
    if sources != sorted(sources):
        row[bank.sections["reorder"]] = 0.0


def forget(bank: Bank, row: Floats, sensor: int, *, replaced: bool) -> None:
    """Erase what a stream has learned of a sensor. A `replaced` one may then have any offset, and keeps its
    alarms, which its next good value clears."""
    parts = columns(bank, sensor)
    for name, part in parts.items():
        if not (replaced and name in ("alarms", "episodes")):
            row[part] = bank.blank[part]
    if replaced and "calibration" in parts:
        Line(row, bank.layout.calibration, sensor).count = REPLACED
    system, size = bank.model.system, len(bank.model.m0)
    deviation, offsets = system.robustness.first_deviation, system.inputs.shares
    if deviation >= 0:
        _restart_state(bank, row, deviation + sensor, 1.0)
    if offsets:
        first = (deviation if deviation >= 0 else size) - offsets
        _restart_state(bank, row, first + sensor, UNKNOWN_OFFSET if replaced else 1.0)
        row[parts["seen"]] = NO_SHARE * replaced
    for name in ("backup", "reorder"):
        row[bank.sections[name]] = bank.blank[bank.sections[name]]


def _restart_state(bank: Bank, row: Floats, state: int, widening: float) -> None:
    """Give one state its prior again, independent of the others."""
    directions, weights = split(bank.covariance_factors(row[None])[0])
    directions[:, state] = 0.0
    own, variance = np.eye(1, len(weights), state), widening * bank.model.P0[state, state]
    P = from_terms(np.vstack([directions, own]), np.append(weights, variance))
    row[bank.sections["factors"]] = P[np.tril_indices(len(P))]
    row[bank.layout.mean + state] = 0.0
