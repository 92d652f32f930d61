"""Lists the streams whose id or sensors match a search, the troubled ones first, with their levels.

Like the ranking of the worst streams, it reads every stream, so it goes in chunks and yields between them.
"""

import asyncio
import heapq
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamfilter.engine import Engine, ModelStreams
from streamfilter.monitor import estimates
from streamfilter.monitor.health import Activity
from streamfilter.monitor.worst_streams import MISFIT_SCORE, chunks

Json = dict[str, Any]

STATES = ("alarm", "kept_out", "poor_fit", "ok")
"""The gravest first."""
_MOST_NAMED_SENSORS = 8


class _Match(NamedTuple):
    state: int
    stream: str


async def overview(activity: Activity, search: str, limit: int) -> Json:
    """Count the matching streams by state, and describe the first `limit` of them."""
    words, counts = search.casefold().split(), np.zeros(len(STATES), dtype=np.int64)
    first: list[tuple[_Match, ModelStreams]] = []
    for _, engine in list(activity.engines()):
        for streams in engine.models:
            for chunk in chunks(streams):
                matches = list(_matches(engine, streams, chunk, words))
                counts += np.bincount([match.state for match in matches], minlength=len(STATES))
                first += [(match, streams) for match in heapq.nsmallest(limit, matches)]
                first = heapq.nsmallest(limit, first, key=lambda entry: entry[0])
                await asyncio.sleep(0)
    entries: list[Json] = []
    for _, engine in activity.engines():  # Those that are still held.
        for streams in engine.models:
            states = {m.stream: m.state for m, own in first if own is streams and m.stream in streams.slots}
            history = activity.followed.history(streams)
            for level in estimates.levels(history, engine, states, 0) if states else ():
                sensors = engine.sensors(streams, streams.slots[level.stream]) if words else ()
                entries.append(_entry(level, STATES[states[level.stream]], sensors, words))
    return merged([{"counts": dict(zip(STATES, counts.tolist(), strict=True)), "streams": entries}], limit)


def merged(overviews: Sequence[Json], limit: int) -> Json:
    """Join the overviews of several workers."""
    entries = [entry for one in overviews for entry in one["streams"]]
    entries.sort(key=lambda entry: (STATES.index(entry["state"]), entry["stream"]))
    counts = {state: sum(one["counts"][state] for one in overviews) for state in STATES}
    return {"counts": counts, "streams": entries[:limit]}


def _matches(engine: Engine, streams: ModelStreams, chunk: slice, words: Sequence[str]) -> Iterator[_Match]:
    """Each word must be part of the stream's id, or of the name of one of its sensors."""
    diagnostics = streams.diagnostics(chunk)
    troubles = [
        streams.alarms(chunk).any(axis=1),
        diagnostics.suspect.any(axis=1),
        diagnostics.score > MISFIT_SCORE,
    ]
    states = np.select(troubles, range(len(troubles)), len(troubles)).tolist()
    for slot, (name, state) in enumerate(zip(streams.names[chunk], states, strict=True), chunk.start):
        if name is None:
            continue
        text = " ".join([name, *engine.sensors(streams, slot)]).casefold() if words else ""
        if all(word in text for word in words):
            yield _Match(state, name)


def _entry(level: estimates.Level, state: str, sensors: Sequence[str], words: Sequence[str]) -> Json:
    sought = [word for word in words if word not in level.stream.casefold()]
    found = [name for name in sensors if any(word in name.casefold() for word in sought)]
    return {
        "stream": level.stream,
        "model": level.model,
        "state": state,
        **dict(zip(("level", "level_lower", "level_upper"), level.level, strict=True)),
        "sensors": found[:_MOST_NAMED_SENSORS],
    }
