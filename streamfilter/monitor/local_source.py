"""Answers the routes from one worker's own engines."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from streamfilter.config.monitor import HttpSettings
from streamfilter.engine import Engine
from streamfilter.monitor.collector import scrape
from streamfilter.monitor.health import Activity
from streamfilter.monitor.server import HttpError, Json, listen
from streamfilter.monitor.worst_streams import StreamRanker, describe

MOST_WATCHED = 8
WATCH_SECONDS = 300.0
MOST_FORECAST_VALUES = 32_768


@asynccontextmanager
async def serve(activity: Activity, settings: HttpSettings, path: str | None = None) -> AsyncIterator[str]:
    """Serve `activity` on the running loop, on the Unix socket `path` if given. Yields the address."""
    worker = _LocalBackend(activity)
    try:
        async with listen(worker, settings, path) as address:
            yield address
    finally:
        worker.close()


class _LocalBackend:
    def __init__(self, activity: Activity) -> None:
        self._activity = activity
        self._ranker = StreamRanker(activity)
        self._watched: dict[str, asyncio.TimerHandle] = {}

    async def metrics(self) -> bytes:
        return scrape(self._activity, await self._ranker.survey()).render()

    async def why_unhealthy(self) -> list[str]:
        return self._activity.why_unhealthy()

    async def why_not_ready(self) -> list[str]:
        return self._activity.why_not_ready()

    async def status(self) -> Json:
        survey, activity = await self._ranker.survey(), self._activity
        censuses = survey.models.values()
        totals = {
            "partitions": len(activity.partitions),
            "lag": sum(partition.lag or 0 for partition in activity.partitions.values()),
            "readings": sum(int(model.readings) for model in activity.counters.models.values()),
            "dead_letters": int(activity.counters.dead_letters.total()),
            "streams": sum(census.streams for census in censuses),
            "misfit_streams": sum(census.misfits for census in censuses),
            "suspect_sensors": sum(census.suspects.total() for census in censuses),
        }
        return {
            "time": time.time(),
            "unhealthy": activity.why_unhealthy(),
            "not_ready": activity.why_not_ready(),
            "totals": totals,
            "streams": survey.streams,
        }

    async def stream(self, name: str, steps: int) -> Json:
        engine = self._holder(name)
        diagnostics = describe(engine, name)
        if steps > (most := max(MOST_FORECAST_VALUES // max(len(diagnostics.sensors), 1), 1)):
            raise HttpError(400, f"steps can be at most {most} for a stream with this many sensors")
        latest = engine.latest(name, steps) or {}
        settings = self._activity.config.models[diagnostics.model].settings
        return latest | {
            **{key: getattr(settings, key) for key in ("kind", "family", "transform")},
            "diagnostics": {key: getattr(diagnostics, key) for key in ("score", "last_seen", "sensors")},
        }

    async def recent(self, name: str, after: int) -> Json:
        """Return a stream's recent posteriors. They are kept for a few streams, while someone asks."""
        engine = self._holder(name)
        if timer := self._watched.pop(name, None):
            timer.cancel()
        elif len(self._watched) == MOST_WATCHED:
            self._unwatch(next(iter(self._watched)))
        self._watched[name] = asyncio.get_running_loop().call_later(WATCH_SECONDS, self._unwatch, name)
        engine.watch(name)
        return {"posteriors": [posterior for posterior in engine.recent(name) if posterior["step"] > after]}

    def close(self) -> None:
        for name in list(self._watched):
            self._unwatch(name)

    def _unwatch(self, name: str) -> None:
        self._watched.pop(name).cancel()
        for _, engine in self._activity.engines():
            engine.watch(name, on=False)

    def _holder(self, name: str) -> Engine:
        for _, engine in self._activity.engines():
            if name in engine:
                return engine
        if reasons := self._activity.why_not_ready():
            raise HttpError(503, f"the stream is not held yet: {reasons[0]}")
        raise HttpError(
            404, "no such stream here: it is unknown, expired or with another member of the group"
        )
