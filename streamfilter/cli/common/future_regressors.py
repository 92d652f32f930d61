"""The regressors of readings that have not happened yet."""

from collections.abc import Iterable

import numpy as np

from streamfilter.engine import Engine, ModelStreams
from streamfilter.engine.from_readings import gather
from streamfilter.errors import UsageError
from streamfilter.filtering.kernel.step import LARGEST
from streamfilter.jit import Floats
from streamfilter.wire.reading import Decoded, Reading


def future_regressors(
    engine: Engine, batches: Iterable[Decoded], name: str
) -> dict[ModelStreams, dict[int, Floats]]:
    """By slot, a row for each horizon in turn. So a bad row cannot be passed over: it would shift the rest.

    Rows that name no stream are for every stream without rows of its own.
    """
    rows: dict[str, list[tuple[int, Reading]]] = {}
    for decoded in batches:
        for letter in decoded.dead_letters:
            raise UsageError(f"{name}, line {letter.position}: {letter.detail}")
        for line, reading in zip(decoded.record_index, decoded.readings, strict=True):
            rows.setdefault(reading.stream, []).append((line, Reading(x=reading.x)))
    return {
        streams: {
            slot: _rows(streams, slot, own, name)
            for stream, slot in streams.slots.items()
            if (own := rows.get(stream) or rows.get("default"))
        }
        for streams in engine.models
        if streams.model.regressors
    }


def _rows(streams: ModelStreams, slot: int, rows: list[tuple[int, Reading]], name: str) -> Floats:
    lines, readings = zip(*rows, strict=True)
    sensor_names = [streams.sensors(slot)] * len(rows)
    batch, _, refused = gather(streams.model, readings, np.full(len(rows), slot), sensor_names)
    if refused:
        raise UsageError(f"{name}, line {lines[min(refused)]}: {refused[min(refused)]}")
    if len(huge := np.flatnonzero((abs(batch.x) > LARGEST).any(axis=1))):
        raise UsageError(f"{name}, line {lines[huge[0]]}: a regressor is infinite, or beyond ±{LARGEST:g}")
    return batch.x
