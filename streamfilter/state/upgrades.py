"""How the sections of each released format become those of the next."""

import math

import numpy as np

from streamfilter.filtering.row import DRIFT, NOISY, OUTLIER, RANGE, STUCK
from streamfilter.filtering.sensors.accumulator import MEMORY
from streamfilter.filtering.sensors.calibration import Line
from streamfilter.filtering.sensors.habits import Habits
from streamfilter.filtering.sensors.shifts import Vote
from streamfilter.filtering.sensors.states import FAULTY, NEW, SUSPECT, TRUSTED, Condition
from streamfilter.jit import Floats
from streamfilter.jit.fields import Fields

Parts = dict[str, Floats]

_FORMAT_2 = {
    "health": (3, "verdict reported gap z move run run_began value repeats habit resolution"),
    "habits": (0, "held jumped changes last_change change zigzag usual_zigzag floor floors ceiling ceilings"),
    "calibration": (
        1,
        "count gain offset mean variance covariance usual pending distance calm leapt backed base",
    ),
    "alarms": (2, "open evidence skews heard heard_at gap"),
}
"""For each section that has changed since, the length of the stream's part and each sensor's fields."""
_AFTER_CORE = ("backup", "sources", "fingerprints", "reorder", "last_seen", "innovations", "alarms")


def to_format_3(parts: Parts) -> Parts:
    """Regroup what is known of each sensor. One with an alarm open is FAULTY for the same reason."""
    old = {name: _columns(parts[name], *shape) for name, shape in _FORMAT_2.items() if name in parts}
    new = {name: part for name, part in parts.items() if name not in ("health", "habits")}
    if "alarms" in old:
        kept = [column for name, column in old["alarms"].items() if name != "evidence"]
        new["alarms"] = np.append(parts["alarms"][:2], np.column_stack(kept))
    if "calibration" in old:
        consensus, far = parts["calibration"][:1], np.where(old["calibration"]["calm"] < 0, 2.0, 0.0)
        new["calibration"] = np.append(
            consensus,
            _packed(
                Line,
                old["calibration"] | {"lagged": consensus, "evidence": far},
            ),
        )
    if "health" in old:
        known = old["health"] | old.get("habits", {})
        new["conditions"] = _packed(
            Condition, _conditions(known, old.get("alarms", {}).get("open", 0 * known["verdict"]))
        )
        new["habits"] = _packed(Habits, _habits(known))
        new["votes"] = np.append(parts["health"][:3], _packed(Vote, known))
    if "reorder" in parts:
        new["reorder"] = _queue(parts)
    return new


def _columns(section: Floats, shared: int, names: str) -> Parts:
    return dict(zip(names.split(), section[shared:].reshape(-1, len(names.split())).T, strict=True))


def _packed(fields: type[Fields], columns: Parts) -> Floats:
    """Lay out one `fields` for each sensor. What `columns` lacks is 0."""
    chosen = (columns.get(name, np.zeros(1)) for name in fields.dtype.names or ())
    return np.column_stack(np.broadcast_arrays(*chosen)).ravel()


def _conditions(known: Parts, masks: Floats) -> Parts:
    verdict = known["verdict"]
    reason = np.zeros(len(verdict))
    for fault in (OUTLIER, NOISY, DRIFT, RANGE, STUCK):
        reason[masks // (1 << fault) % 2 == 1] = fault
    named = (reason > 0) | np.isin(verdict, (STUCK, DRIFT, NOISY))  # Format 1 kept no alarms.
    state = np.select([named, verdict > 0, known["reported"] > 0], [FAULTY, SUSPECT, TRUSTED], NEW)
    unknown = np.full(1, math.nan)
    passing = (verdict == OUTLIER) & (reason == 0)
    return {
        "state": state.astype(float),
        "verdict": verdict,
        "reason": reason,
        "score": MEMORY * named,
        "since": unknown,
        "time": unknown,
        "weight": 1.0 * ((verdict == 0) | passing),
    }


def _habits(known: Parts) -> Parts:
    """The span was not kept, so it is learned from here on. Format 1 lacks the fields of `habits`."""
    known = dict.fromkeys(_FORMAT_2["habits"][1].split(), 0 * known["value"]) | known
    valued = (known["reported"] > 0) & ((known["verdict"] != RANGE) | (known["resolution"] > 0))
    changes = np.maximum(known["changes"], known["resolution"] > 0)
    rests = np.maximum(known["floors"], known["ceilings"])
    rest = np.where(known["floors"] == rests, known["floor"], known["ceiling"])
    return known | {
        "values": valued * (1 + changes + known["repeats"]),
        "began": np.full(1, math.nan),
        "longest": 3 * known["habit"],
        "record": 3 * known["habit"],
        "rest": np.where(rests >= 3, rest, np.nan),
        "rests": 2 * rests,
        "changes": changes,
        "zigzags": known["changes"],
        "lowest": np.full(1, -math.inf),
        "highest": np.full(1, math.inf),
    }


def _queue(parts: Parts) -> Floats:
    """Upgrade the copy of the row that the `reorder` section starts with."""
    core = {name: len(part) for name, part in parts.items() if name not in _AFTER_CORE}
    _, *copies, kept = np.split(parts["reorder"], np.cumsum([1, *core.values()]))
    copy = to_format_3(
        dict(zip(core, copies, strict=True)) | {k: parts[k] for k in parts.keys() & {"alarms"}}
    )
    order = "head mean factors scale lags zone clock seen seed conditions habits votes calibration adaptive"
    return np.concatenate(
        [parts["reorder"][:1], *(copy[name] for name in order.split() if name in copy), kept]
    )
