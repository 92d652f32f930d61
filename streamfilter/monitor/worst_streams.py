"""Finds the worst streams, suspect sensors and open alarms among millions, without holding up the loop.

Ranking reads every stream, so it goes in chunks and yields between them. It keeps only ids and counts:
what is shown of a stream is read afterwards, in one go, from the engines that are still held.
"""

import asyncio
import heapq
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from streamfilter.config.monitor import MetricsSettings
from streamfilter.engine import Engine, ModelStreams
from streamfilter.engine.alarms import REASONS
from streamfilter.filtering.row import VERDICT_NAMES
from streamfilter.monitor.health import Activity

SUSPICIONS = VERDICT_NAMES
MISFIT_SCORE = 6.0
"""A stream that follows its model stays under this score."""

_CHUNK_VALUES = 65_536
_SLICE_SECONDS = 0.01
_COSTLY_SECONDS = 0.05
_REUSE_FACTOR = 10
"""A costly ranking is reused for this many times its cost, which caps its share of the loop."""


@dataclass
class SensorDiagnostics:
    name: str
    bias: float
    variance_ratio: float
    autocorrelation: float
    suspect: str | None


@dataclass
class StreamDiagnostics:
    stream: str
    model: str
    step: int
    last_seen: float
    score: float
    sensors: list[SensorDiagnostics]


@dataclass(frozen=True)
class Alarm:
    stream: str
    model: str
    sensor: str | None
    """None if it is about the whole stream."""
    reason: str


@dataclass
class ModelTotals:
    streams: int = 0
    misfits: int = 0
    suspects: Counter[str] = field(default_factory=Counter)
    alarms: Counter[str] = field(default_factory=Counter)


@dataclass
class Survey:
    models: dict[str, ModelTotals]
    streams: list[StreamDiagnostics]
    """The worst and the named, worst first."""
    suspects: list[tuple[str, str, str, str]]
    """Model, stream, sensor and suspicion."""
    alarms: list[Alarm]


@dataclass
class _Ranking:
    """Of one model's streams in one partition."""

    worst: list[tuple[float, str]] = field(default_factory=list)
    misfits: int = 0
    suspect_counts: Counter[str] = field(default_factory=Counter)
    suspects: list[tuple[str, str, str]] = field(default_factory=list)
    alarm_counts: Counter[str] = field(default_factory=Counter)
    alarms: list[Alarm] = field(default_factory=list)


class StreamRanker:
    def __init__(self, activity: Activity) -> None:
        self._activity = activity
        self._settings = activity.config.metrics
        self._rankings: dict[tuple[int, str], _Ranking] = {}
        self._ranked: set[tuple[int, int]] = set()
        self._good_until = 0.0
        self._lock = asyncio.Lock()

    async def survey(self) -> Survey:
        async with self._lock:
            held = {(number, id(engine)) for number, engine in self._activity.engines()}
            if time.monotonic() >= self._good_until or held != self._ranked:
                await self._rank_all()
                self._ranked = held
        return self._read()

    async def _rank_all(self) -> None:
        rankings = {}
        cost = 0.0
        slice_start = time.thread_time()
        for number, engine in self._activity.engines():
            for streams in engine.models:
                ranking = rankings[number, streams.model.name] = _Ranking()
                for chunk in chunks(streams):
                    _rank(ranking, streams, chunk, self._settings)
                    _count_alarms(ranking, engine, streams, chunk, self._settings.alarms)
                    if (spent := time.thread_time() - slice_start) > _SLICE_SECONDS:
                        cost += spent
                        await asyncio.sleep(0)
                        slice_start = time.thread_time()
        self._rankings = rankings
        self._good_until = time.monotonic() + _REUSE_FACTOR * (cost if cost > _COSTLY_SECONDS else 0)

    def _read(self) -> Survey:
        settings = self._settings
        models = {name: ModelTotals() for name in self._activity.config.models}
        candidates: list[tuple[float, str, ModelStreams]] = []
        chosen: dict[str, ModelStreams] = {}
        suspects: dict[tuple[str, str, str], str] = {}
        alarms: list[Alarm] = []
        for number, engine in self._activity.engines():
            for streams in engine.models:
                model, slots = streams.model.name, streams.slots
                ranking = self._rankings.get((number, model), _Ranking())
                models[model].streams += len(slots)
                models[model].misfits += ranking.misfits
                models[model].suspects += ranking.suspect_counts
                models[model].alarms += ranking.alarm_counts
                alarms += [alarm for alarm in ranking.alarms if alarm.stream in slots]
                candidates += [(score, name, streams) for score, name in ranking.worst if name in slots]
                chosen |= {name: streams for name in settings.streams if name in slots}
                suspects |= {(model, s, sensor): why for s, sensor, why in ranking.suspects if s in slots}
        for _, name, streams in heapq.nlargest(settings.worst, candidates, key=lambda c: c[0]):
            chosen.setdefault(name, streams)
        worst = [_describe(streams, name, settings.sensors) for name, streams in chosen.items()]
        worst.sort(key=lambda stream: (-stream.score, stream.stream))
        named = [(*key, why) for key, why in islice(suspects.items(), settings.suspects)]
        return Survey(models, worst, named, list(dict.fromkeys(alarms))[: settings.alarms])


def describe(engine: Engine, name: str) -> StreamDiagnostics:
    """Gather the diagnostics of a stream that `engine` holds, with all its sensors."""
    return _describe(next(p for p in engine.models if name in p.slots), name, None)


def chunks(streams: ModelStreams) -> Iterator[slice]:
    """Cut the slots into parts that are each quick to read."""
    step = max(_CHUNK_VALUES // max(streams.model.width, 4), 1)
    return (slice(start, start + step) for start in range(0, len(streams.names), step))


def _rank(ranking: _Ranking, streams: ModelStreams, chunk: slice, settings: MetricsSettings) -> None:
    diagnostics = streams.diagnostics(chunk)
    names, score = streams.names, diagnostics.score
    ranking.misfits += int(np.count_nonzero(score > MISFIT_SCORE))

    full = len(ranking.worst) == settings.worst
    floor = ranking.worst[-1][0] if full and ranking.worst else -1.0
    rows = np.flatnonzero(score > floor) if settings.worst else np.empty(0, dtype=np.intp)
    ordered = rows[np.argsort(-score[rows], kind="stable")].tolist()
    live = ((float(score[row]), name) for row in ordered if (name := names[chunk.start + row]) is not None)
    merged = ranking.worst + list(islice(live, settings.worst))
    ranking.worst = heapq.nlargest(settings.worst, merged, key=lambda entry: entry[0])

    for code, suspicion in SUSPICIONS.items():
        ranking.suspect_counts[suspicion] += int(np.count_nonzero(diagnostics.suspect == code))
    if room := settings.suspects - len(ranking.suspects):
        for row, column in np.argwhere(diagnostics.suspect)[:room].tolist():
            slot = chunk.start + row
            suspicion = SUSPICIONS[int(diagnostics.suspect[row, column])]
            ranking.suspects.append((names[slot] or "", streams.sensors(slot)[column], suspicion))


def _count_alarms(ranking: _Ranking, engine: Engine, streams: ModelStreams, chunk: slice, most: int) -> None:
    if (masks := streams.alarms(chunk)).any():
        ranking.alarm_counts += {
            name: int(np.count_nonzero(masks >> bit & 1)) for bit, name in REASONS.items()
        }
        for row in np.flatnonzero(masks.any(axis=1))[: max(most - len(ranking.alarms), 0)].tolist():
            ranking.alarms += _open_alarms(engine, streams, chunk.start + row)


def _open_alarms(engine: Engine, streams: ModelStreams, slot: int) -> list[Alarm]:
    """List one stream's open alarms, starting with those about the whole stream."""
    *own, whole = streams.alarms(slice(slot, slot + 1))[0].tolist()
    return [
        Alarm(streams.names[slot] or "", streams.model.name, sensor, reason)
        for sensor, mask in [(None, whole), *zip(engine.sensors(streams, slot), own, strict=False)]
        if mask
        for bit, reason in REASONS.items()
        if mask >> bit & 1
    ]


def _describe(streams: ModelStreams, name: str, most_sensors: int | None) -> StreamDiagnostics:
    slot = streams.slots[name]
    names = streams.sensors(slot)
    d = streams.diagnostics(slice(slot, slot + 1))
    bias, ratio, lagged, suspect = d.bias[0], d.variance_ratio[0], d.autocorrelation[0], d.suspect[0]
    # Each term has about the same spread under a right model.
    with np.errstate(divide="ignore"):
        badness = np.abs([bias, lagged, np.log(ratio) / np.sqrt(2)]).max(axis=0)
    worst_first = np.lexsort((-np.nan_to_num(badness), suspect == 0))
    sensors = [
        SensorDiagnostics(
            names[i], float(bias[i]), float(ratio[i]), float(lagged[i]), SUSPICIONS.get(suspect[i])
        )
        for i in sorted(worst_first[worst_first < len(names)][:most_sensors])
    ]
    model = streams.model.name
    return StreamDiagnostics(name, model, int(d.step[0]), float(d.last_seen[0]), float(d.score[0]), sensors)
