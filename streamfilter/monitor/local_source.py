"""Answers the routes from one worker's own engines."""

import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager

from streamfilter.config.monitor import HttpSettings
from streamfilter.engine import Engine, ModelStreams
from streamfilter.monitor import estimates
from streamfilter.monitor.collector import scrape
from streamfilter.monitor.exported_levels import ExportedLevels
from streamfilter.monitor.health import Activity
from streamfilter.monitor.history import History
from streamfilter.monitor.open_alarms import OpenAlarm, explained
from streamfilter.monitor.overview import overview
from streamfilter.monitor.server import MOST_LISTED_ALARMS, HttpError, Json, listen
from streamfilter.monitor.worst_streams import StreamRanker, Survey, describe

MOST_FORECAST_VALUES = 32_768


@asynccontextmanager
async def serve(activity: Activity, settings: HttpSettings, path: str | None = None) -> AsyncIterator[str]:
    """Serve `activity` on the running loop, on the Unix socket `path` if given. Yields the address."""
    async with listen(_LocalBackend(activity), settings, path) as address:
        yield address


class _LocalBackend:
    def __init__(self, activity: Activity) -> None:
        self._activity = activity
        self._ranker = StreamRanker(activity)
        self._exported = ExportedLevels(activity.config.metrics)

    async def metrics(self) -> bytes:
        survey, levels = await self._survey(), list(self._levels())
        return scrape(self._activity, survey, levels, self._exported.left_out).render()

    async def why_unhealthy(self) -> list[str]:
        return self._activity.why_unhealthy()

    async def why_not_ready(self) -> list[str]:
        return self._activity.why_not_ready()

    async def status(self) -> Json:
        survey, activity = await self._survey(), self._activity
        censuses = survey.models.values()
        totals = {
            "partitions": len(activity.partitions),
            "lag": sum(partition.lag or 0 for partition in activity.partitions.values()),
            "readings": sum(int(model.readings) for model in activity.counters.models.values()),
            "dead_letters": int(activity.counters.dead_letters.total()),
            "streams": sum(census.streams for census in censuses),
            "misfit_streams": sum(census.misfits for census in censuses),
            "suspect_sensors": sum(census.suspects.total() for census in censuses),
            "alarms": sum(census.alarms.total() for census in censuses),
        }
        return {
            "time": time.time(),
            "unhealthy": activity.why_unhealthy(),
            "not_ready": activity.why_not_ready(),
            "totals": totals,
            "streams": survey.streams,
            "alarms": self._explained(survey),
        }

    async def stream(self, name: str, steps: int) -> Json:
        engine, streams = self._holder(name)
        diagnostics, slot = describe(engine, name), streams.slots[name]
        if steps > (most := max(MOST_FORECAST_VALUES // max(len(diagnostics.sensors), 1), 1)):
            raise HttpError(400, f"steps can be at most {most} for a stream with this many sensors")
        latest = engine.latest(name, steps) or {}
        settings, names = streams.model.settings, engine.sensors(streams, slot)
        return latest | {
            **{key: getattr(settings, key) for key in ("kind", "family", "transform")},
            "diagnostics": {key: getattr(diagnostics, key) for key in ("score", "last_seen", "sensors")},
            "alarms": explained(engine, streams, slot),
            "grouped": "group" in streams.model.canonical.blocks,
            "row_sensors": names,
            "quiet_sensors": estimates.quiet_sensors(self._activity.followed.history(streams), names, slot),
        }

    async def recent(self, name: str, after: int) -> Json:
        history = self._watch(name)
        self._holder(name)[0].brief = False
        return {"posteriors": estimates.recent_posteriors(history, self._activity.config.output, name, after)}

    async def rows(self, name: str, after: int) -> Json:
        return estimates.recent_rows(self._watch(name), self._holder(name)[0], name, after)

    async def day(self, name: str) -> Json:
        engine, streams = self._holder(name)
        slot = streams.slots[name]
        self._activity.followed.watch(name)
        return {"sensors": self._activity.followed.days.of(streams, slot, engine.sensors(streams, slot))}

    async def streams(self, search: str, limit: int) -> Json:
        return await overview(self._activity, search, limit)

    def _explained(self, survey: Survey) -> list[OpenAlarm]:
        """Give the first of the survey's alarms, as they are now."""
        shown = survey.alarms[:MOST_LISTED_ALARMS]
        names = dict.fromkeys(alarm.stream for alarm in shown)
        alarms = [
            alarm
            for _, engine in self._activity.engines()
            for streams in engine.models
            for name in names
            if name in streams.slots
            for alarm in explained(engine, streams, streams.slots[name])
        ]
        return alarms[: len(shown)]

    async def _survey(self) -> Survey:
        survey = await self._ranker.survey()
        shown = [*survey.streams, *survey.alarms[:MOST_LISTED_ALARMS]]
        self._activity.followed.list(one.stream for one in shown)  # type: ignore[attr-defined]
        return survey

    def _levels(self) -> Iterator[estimates.Level]:
        """Give the levels of as many streams as `metrics.levels` allows."""
        activity, followed = self._activity, self._activity.followed
        held = [(engine, streams) for _, engine in activity.engines() for streams in engine.models]
        restoring = len(activity.engines()) < len(activity.partitions)
        wanted = set(self._exported.choose([streams.slots for _, streams in held], restoring))
        followed.export(wanted)
        for engine, streams in held:
            if names := {name for name in wanted if name in streams.slots}:
                wanted -= names  # A stream may be on two partitions by mistake.
                yield from estimates.levels(
                    followed.history(streams), engine, names, activity.config.metrics.sensors
                )

    def _watch(self, name: str) -> History:
        _, streams = self._holder(name)
        self._activity.followed.watch(name)
        return self._activity.followed.history(streams)

    def _holder(self, name: str) -> tuple[Engine, ModelStreams]:
        for _, engine in self._activity.engines():
            for streams in engine.models:
                if name in streams.slots:
                    return engine, streams
        if reasons := self._activity.why_not_ready():
            raise HttpError(503, f"the stream is not held yet: {reasons[0]}")
        raise HttpError(
            404, "no such stream here: it is unknown, expired or with another member of the group"
        )
