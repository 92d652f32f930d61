"""Reduce a `Structure` of any depth to the kernel's `System`.

Uncorrelated noise of a sensor, or of a signal that has a sensor to itself, stays with that sensor and
costs nothing. Any other noise becomes a variable for the length of one step. So diagonal noise costs O(n r²)
a reading, and correlated noise is still exact whichever values are missing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamfilter.filtering.kernel.collapse import whiten
from streamfilter.filtering.statespace.spec import (
    BIAS,
    Functions,
    Level,
    Linear,
    Options,
    Scale,
    Structure,
    Trend,
    VaryingEntry,
)
from streamfilter.filtering.statespace.system import (
    GAUSSIAN,
    ON_SHIFT,
    Dynamics,
    Inputs,
    Learning,
    Outputs,
    Robustness,
    Sensors,
    System,
)
from streamfilter.filtering.ud import SMALL, SparseRows, from_terms, terms_of
from streamfilter.jit import Floats, Ints

VAGUEST_LOG_RATE = 9.0
"""Zeros say little about a log rate, so a discount would inflate its variance without end."""
PACES = 1e-4, 1e3
"""A learned variance stays within these multiples of the noise, or under the config's if that is more."""
COUNT_NOISE = 1e-3
"""Stands in those bounds for the noise of a log rate, which depends on the count."""


@dataclass(frozen=True)
class Canonical:
    system: System
    blocks: dict[str, slice]
    """The outputs by name: "state", "signal", "level2" and up, the structure's own, and "noiseless", which
    is what each sensor would read without its measurement noise (for counts, the log rate or log odds)."""
    m0: Floats
    P0: Floats
    scale: Scale | None
    functions: Functions | None
    local_time: bool


class _Block(NamedTuple):
    """Outputs that belong together, as functions of all the step's variables."""

    rows: Linear
    bias: Floats
    signal_variance: Floats
    sensor: Ints
    gain: Floats


def assemble(structure: Structure, options: Options) -> Canonical:
    levels, n_state = structure.levels, len(structure.G)
    n = len(levels[0].V)
    owner = _owners(structure)
    lasting = _step_variables(structure, owner)
    previous = n if structure.sees_previous else 0
    starts = np.cumsum([previous] + [len(chosen) for chosen in lasting])
    n_augmented = int(starts[-1]) + n_state
    state = Linear(np.eye(n_state, n_augmented, n_augmented - n_state))

    # Walk down from the state, adding each level's noise variables to the rows that see them.
    blocks = {name: _plain(extra_outputs @ state) for name, extra_outputs in structure.extra_outputs.items()}
    blocks = {"state": _plain(state)} | blocks
    above = state
    for depth in range(len(levels) - 1, 0, -1):
        above = _with_noise(levels[depth].F @ above, lasting[depth], starts[depth])
        blocks["signal" if depth == 1 else f"level{depth}"] = _plain(above)
    noiseless = Linear(np.eye(n, n_augmented)) if previous else levels[0].F @ above
    signal_variance = np.zeros(n)
    if len(levels) == 1:
        blocks["signal"] = _plain(noiseless)
    else:
        blocks["signal"] = _tied(blocks["signal"], levels, owner, lasting[1])
        tied = blocks["signal"].sensor >= 0
        signal_variance[owner[tied]] = (blocks["signal"].gain ** 2 * blocks["signal"].signal_variance)[tied]
    v_mean = np.zeros(n) if structure.v_mean is None else structure.v_mean
    if structure.v_mean_is_signal:
        blocks["signal"] = blocks["signal"]._replace(bias=v_mean)
    direct = len(levels) == 1 or (np.array_equal(levels[0].F.matrix, np.eye(n)) and not levels[0].F.entries)
    if not direct or (v_mean.any() and not structure.v_mean_is_signal):
        own = np.where(signal_variance > 0, np.arange(n), -1)
        blocks["noiseless"] = _Block(noiseless, v_mean, signal_variance, own, np.ones(n))

    seen = _plain(_with_noise(noiseless, lasting[0], starts[0]))._replace(bias=v_mean)
    rows, index, inputs = _compress([seen, *blocks.values()], structure)
    noise = np.diag(levels[0].V).copy()
    noise[lasting[0]] = 0.0
    ends = np.cumsum([len(block.bias) for block in blocks.values()]).tolist()
    places = {name: slice(end - len(blocks[name].bias), end) for name, end in zip(blocks, ends, strict=True)}
    places.setdefault("noiseless", places["signal"])
    origin = options.range[0] if np.isfinite(options.range[0]) else 0.0
    about = (options.family, structure.period, origin, options.adaptive)
    sensors = Sensors(index[:n], signal_variance, noise, int(index[:n].max()) + 1, *about)
    own_noise = (np.concatenate(part) for part in list(zip(*blocks.values(), strict=True))[2:])
    angles = _angles(places) if structure.period else _ints([])
    starts_of = places["noiseless"].start, places["group"].start if "group" in places else -1
    outputs = Outputs(index[n:], *own_noise, angles, *starts_of)  # type: ignore[arg-type, call-arg]
    dynamics = _dynamics(structure, options, lasting, starts)
    robustness = _robustness(structure, options, rows, sensors, dynamics.T)
    scale_discount = options.scale.discount if options.scale else 0.0
    fixed = not (seen.rows.entries or structure.functions or options.gate or options.family != GAUSSIAN)
    whitened = whiten(seen.rows.matrix, v_mean, sensors, fixed)
    parts = dynamics, rows, sensors, whitened, outputs, inputs, options.timing, robustness
    system = System(*parts, _learning(structure, sensors, robustness), scale_discount)
    m0 = np.zeros(n_state) if structure.m0 is None else structure.m0
    P0 = _prior(structure.C0, n_state)
    return Canonical(system, places, m0, P0, options.scale, structure.functions, options.local_time)


def _angles(places: dict[str, slice]) -> Ints:
    """List the outputs that turn with the values: the level, the signals and the group's own."""
    whole = (range(places[name].start, places[name].stop) for name in ("signal", "group") if name in places)
    return _ints([places["state"].start, *(output for block in whole for output in block)])


def _correlated(V: Floats) -> np.ndarray:
    mask: np.ndarray = np.count_nonzero(V, axis=1) > (np.diag(V) != 0)
    return mask


def _owners(structure: Structure) -> Ints:
    """Find for each signal the sensor that can keep its noise, or -1: the two must have only each other."""
    if len(structure.levels) == 1:
        return np.zeros(0, dtype=np.int64)
    (F, V1), (_, V) = structure.levels[:2]
    sees = F.matrix != 0
    if F.entries or structure.functions:
        return np.full(len(V), -1)
    sensor = sees.argmax(axis=0)
    paired = (sees.sum(axis=0) == 1) & (sees.sum(axis=1) == 1)[sensor]
    return np.where(paired & ~_correlated(V1)[sensor] & ~_correlated(V) & (np.diag(V) > 0), sensor, -1)


def _step_variables(structure: Structure, owner: Ints) -> list[Ints]:
    """List for each level the parts of its noise that have to be variables."""
    chosen = []
    for depth, (_, V) in enumerate(structure.levels):
        if depth == 0:
            needed = _correlated(V)
            if structure.cross is not None:
                needed |= structure.cross.any(axis=0)
        else:
            needed = (np.diag(V) > 0) & (owner < 0 if depth == 1 else True)
        chosen.append(np.flatnonzero(needed))
    return chosen


def _with_noise(rows: Linear, chosen: Ints, start: int) -> Linear:
    matrix = rows.matrix.copy()
    matrix[chosen, start + np.arange(len(chosen))] = 1.0
    return Linear(matrix, rows.entries)


def _plain(rows: Linear) -> _Block:
    size = len(rows.matrix)
    return _Block(rows, np.zeros(size), np.zeros(size), np.full(size, -1), np.zeros(size))


def _tied(signal: _Block, levels: list[Level], owner: Ints, variables: Ints) -> _Block:
    signal_variance = np.diag(levels[1].V).copy()
    signal_variance[variables] = 0.0
    gain = np.where(owner >= 0, levels[0].F.matrix[owner, np.arange(len(owner))], 0.0)
    return signal._replace(signal_variance=signal_variance, sensor=owner, gain=gain)


def _compress(blocks: list[_Block], structure: Structure) -> tuple[SparseRows, Ints, Inputs]:
    """Store each distinct row once, sparsely. Also returns where each of the blocks' rows went."""
    known: dict[object, int] = {}
    index, starts = [], [0]
    bias: list[float] = []
    columns: list[int] = []
    weights: list[float] = []
    changing: list[tuple[int, int, float, float]] = []
    for block in blocks:
        entries: dict[int, dict[int, VaryingEntry]] = {}
        for entry in block.rows.entries:
            entries.setdefault(entry.row, {})[entry.column] = entry
        for i, row in enumerate(block.rows.matrix):
            own = entries.get(i, {})
            key = (row.tobytes(), block.bias[i], tuple(entry[1:] for entry in own.values()))
            if key not in known:
                known[key] = len(bias)
                if constant := own.pop(BIAS, None):
                    changing.append((-1 - len(bias), constant.source, block.bias[i], constant.factor))
                kept = range(len(row)) if len(row) <= SMALL else sorted({*np.flatnonzero(row).tolist(), *own})
                for column in kept:
                    if column in own:
                        changing.append((len(columns), own[column].source, row[column], own[column].factor))
                    columns.append(column)
                    weights.append(row[column])
                starts.append(len(columns))
                bias.append(block.bias[i])
            index.append(known[key])
    position, source, base, factor = np.array(changing, dtype=float).reshape(-1, 4).T.copy()
    counts = (structure.regressors, structure.lags, structure.shares, structure.members)
    inputs = Inputs(_ints(position), _ints(source), base, factor, *counts)
    return (
        SparseRows(_ints(starts), _ints(columns), np.array(weights, dtype=float), np.array(bias)),
        _ints(index),
        inputs,
    )


def _ints(values: object) -> Ints:
    return np.array(values, dtype=np.int64)


def _dynamics(structure: Structure, options: Options, lasting: list[Ints], starts: Ints) -> Dynamics:
    n_state, first = len(structure.G), int(starts[-1])
    T, covariance = np.zeros((first + n_state, n_state + 1)), np.zeros((first + n_state, first + n_state))
    T[first:, :n_state], covariance[first:, first:] = structure.G, structure.W
    if structure.w_mean is not None:
        T[first:, n_state] = structure.w_mean
    if structure.sees_previous:
        T[: starts[0], :n_state] = structure.levels[0].F.matrix
    for level, chosen, start in zip(structure.levels, lasting, starts, strict=False):
        covariance[start : start + len(chosen), start : start + len(chosen)] = level.V[chosen][:, chosen]
    if structure.cross is not None:
        covariance[first:, starts[0] : first] = structure.cross[:, lasting[0]]
        covariance[starts[0] : first, first:] = structure.cross[:, lasting[0]].T
    trends = np.array(structure.trends, dtype=float).reshape(-1, len(Trend._fields))
    cycles = np.array(structure.cycles, dtype=float).reshape(-1, 2)
    return Dynamics(
        T=T,
        noise=from_terms(*terms_of(covariance)),
        discount=options.discount,
        ceiling=np.inf if options.family == GAUSSIAN or structure.regressors else VAGUEST_LOG_RATE,
        continuous=structure.continuous,
        trends=_ints(trends[:, 0]),
        trend_noise=trends[:, 1:].copy(),
        cycles=_ints(cycles[:, 0]),
        frequencies=cycles[:, 1].copy(),
        mean_reversion=np.zeros(n_state) if structure.mean_reversion is None else structure.mean_reversion,
    )


def _robustness(
    structure: Structure, options: Options, rows: SparseRows, sensors: Sensors, T: Floats
) -> Robustness:
    """Find the peers: sensors whose states are linked, by another sensor or by the transition."""
    n_state = len(structure.G)
    first = len(T) - n_state
    reset_level = _ints([ON_SHIFT] * n_state if structure.reset_level is None else structure.reset_level)
    owners, peers = np.arange(n_state), np.zeros(len(sensors.row), dtype=np.int64)
    if options.gate:
        depends = T[:, :n_state] != 0
        depends[first:] = np.eye(n_state, dtype=bool)
        sees = [depends[rows.columns[rows.starts[i] : rows.starts[i + 1]]].any(axis=0) for i in sensors.row]
        for linked in (*sees, *((T[first:, :n_state] != 0) | depends[first:])):
            owners[np.isin(owners, owners[linked])] = owners[linked].min(initial=n_state)
        peers = _ints([owners[seen].min(initial=n_state) for seen in sees])
    return Robustness(
        *(options.gate, options.patience, options.repeats, options.jump, *options.range),
        *(options.alarm_after, options.tolerance, options.logged, options.learn),
        structure.calibration,
        peers,
        owners,
        reset_level,
        structure.first_deviation,
    )


def _learning(structure: Structure, sensors: Sensors, rules: Robustness) -> Learning:
    """Give the states that peers share one factor, and their deviations another. Offsets have none."""
    if not rules.learn:
        return Learning(_ints([]), _ints([]), np.zeros((0, 2, 2)))
    drift, n, first = np.diag(structure.W), len(sensors.row), rules.first_deviation
    leaders = {label: i for i, label in reversed(list(enumerate(rules.peers.tolist())))}
    keeper = _ints([leaders.get(label, -1) for label in rules.owners.tolist()])
    keeper[(first if first >= 0 else len(drift)) - structure.shares :] = -1
    variances = np.zeros((n, 2))
    np.add.at(variances[:, 0], keeper[keeper >= 0], drift[keeper >= 0])
    if first >= 0:
        keeper[first:], variances[0, 1] = 0, drift[first:].mean()
    noise = sensors.signal_variance + sensors.noise + (sensors.family != GAUSSIAN) * COUNT_NOISE
    with np.errstate(all="ignore"):
        ends = np.log(np.divide(noise[:, None], variances)[..., None] * PACES)
    bounds = np.maximum(np.where(np.isfinite(ends), ends, 0.0), [-np.inf, 0.0])
    return Learning(keeper, _ints([leaders[label] for label in rules.peers.tolist()]), bounds)


def _prior(C0: Floats | None, n_state: int) -> Floats:
    diffuse = np.ones(n_state, dtype=bool) if C0 is None else np.isinf(np.diag(C0))
    known = np.zeros((n_state, n_state)) if C0 is None else np.where(diffuse | diffuse[:, None], 0.0, C0)
    P = from_terms(*terms_of(known))
    P[diffuse, diffuse] = -1.0
    return P
