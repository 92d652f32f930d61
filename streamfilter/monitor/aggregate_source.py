"""Answers the routes for several supervised workers, by asking each over its Unix socket."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import NamedTuple

import aiohttp
import orjson
from prometheus_client.parser import text_string_to_metric_families

from streamfilter.config import Config
from streamfilter.monitor import overview
from streamfilter.monitor.collector import Scrape
from streamfilter.monitor.health import STARTUP_SECONDS
from streamfilter.monitor.metrics import Metric
from streamfilter.monitor.server import MOST_LISTED_ALARMS, HttpError, Json, listen

Addresses = Callable[[], list[str | None]]

PROBE_SECONDS = 3.0
ANSWER_SECONDS = 8.0
"""Under Prometheus's default time-out, so a frozen worker does not cost the others' series."""
_WATCH_SECONDS = 2.0


@asynccontextmanager
async def serve_workers(addresses: Addresses, config: Config) -> AsyncIterator[str]:
    """Serve the workers as one. `addresses` gives each one's socket, or None while it is down."""
    async with listen(_AggregateBackend(addresses, config), config.http) as address:
        yield address


async def until_silent(address: str, seconds: float) -> None:
    """Wait until a worker has given no answer, healthy or not, for `seconds`.

    It counts probes rather than time, so that a pause of the whole machine does not count.
    """
    patience = seconds + STARTUP_SECONDS
    while patience > 0:
        await asyncio.sleep(_WATCH_SECONDS)
        began = time.monotonic()
        if await _ask(address, "/healthz", PROBE_SECONDS, {}):
            patience = seconds
        else:
            patience -= _WATCH_SECONDS + min(time.monotonic() - began, PROBE_SECONDS)


class _Answer(NamedTuple):
    status: int
    body: bytes


class _AggregateBackend:
    def __init__(self, addresses: Addresses, config: Config) -> None:
        self._addresses = addresses
        self._settings = config.metrics

    async def metrics(self) -> bytes:
        return await asyncio.to_thread(_merge_metrics, await self._ask_all("/metrics", ANSWER_SECONDS))

    async def why_unhealthy(self) -> list[str]:
        return await self._reasons("/healthz")

    async def why_not_ready(self) -> list[str]:
        return await self._reasons("/readyz")

    async def status(self) -> Json:
        answers = await self._ask_all("/api/v1/status", ANSWER_SECONDS)
        statuses = [orjson.loads(a.body) if a and a.status == 200 else None for a in answers]
        totals: Counter[str] = Counter()
        streams, alarms = [], []
        for status in filter(None, statuses):
            totals.update(status["totals"])
            streams += status["streams"]
            alarms += status["alarms"]
        streams.sort(key=lambda stream: (-stream["score"], stream["stream"]))
        worst, named = self._settings.worst, self._settings.streams
        return {
            "time": time.time(),
            "unhealthy": _by_worker([status and status["unhealthy"] for status in statuses]),
            "not_ready": _by_worker([status and status["not_ready"] for status in statuses]),
            "totals": dict(totals),
            "streams": streams[:worst] + [stream for stream in streams[worst:] if stream["stream"] in named],
            "alarms": alarms[:MOST_LISTED_ALARMS],
        }

    async def stream(self, name: str, steps: int) -> Json:
        return await self._ask_holder("/api/v1/stream", id=name, steps=str(steps))

    async def recent(self, name: str, after: int) -> Json:
        return await self._ask_holder("/api/v1/recent", id=name, after=str(after))

    async def rows(self, name: str, after: int) -> Json:
        return await self._ask_holder("/api/v1/rows", id=name, after=str(after))

    async def day(self, name: str) -> Json:
        return await self._ask_holder("/api/v1/day", id=name)

    async def streams(self, search: str, limit: int) -> Json:
        answers = await self._ask_all("/api/v1/streams", ANSWER_SECONDS, q=search, limit=str(limit))
        return overview.merged([orjson.loads(a.body) for a in answers if a and a.status == 200], limit)

    async def _reasons(self, route: str) -> list[str]:
        answers = await self._ask_all(route, PROBE_SECONDS)
        return _by_worker(
            [None if a is None else [] if a.status == 200 else a.body.decode().splitlines() for a in answers]
        )

    async def _ask_all(self, route: str, seconds: float, **query: str) -> list[_Answer | None]:
        return await asyncio.gather(*(_ask(path, route, seconds, query) for path in self._addresses()))

    async def _ask_holder(self, route: str, **query: str) -> Json:
        """Return the answer of the first worker that has the stream. It is unknown only if all say so."""
        asks = [asyncio.create_task(_ask(path, route, ANSWER_SECONDS, query)) for path in self._addresses()]
        refusals = []
        try:
            for ask in asyncio.as_completed(asks):
                answer = await ask
                if answer is None or answer.status == 500:
                    refusals.append(HttpError(503, "a worker that may hold the stream does not answer"))
                elif answer.status == 200:
                    document: Json = orjson.loads(answer.body)
                    return document
                else:
                    refusals.append(HttpError(answer.status, orjson.loads(answer.body)["error"]))
        finally:
            for task in asks:
                task.cancel()
        most_telling = sorted(refusals, key=lambda refusal: (refusal.status == 404, refusal.status))
        raise most_telling[0] if refusals else HttpError(503, "no worker is running")


async def _ask(path: str | None, route: str, seconds: float, query: dict[str, str]) -> _Answer | None:
    if path is None:
        return None
    connector, timeout = aiohttp.UnixConnector(path), aiohttp.ClientTimeout(total=seconds)
    try:
        async with (
            aiohttp.ClientSession(connector=connector, timeout=timeout) as session,
            session.get(f"http://localhost{route}", params=query) as response,
        ):
            return _Answer(response.status, await response.read())
    except (aiohttp.ClientError, TimeoutError):
        return None


def _by_worker(reasons: list[list[str] | None]) -> list[str]:
    return [
        f"worker {number}: {reason}"
        for number, own in enumerate(reasons)
        for reason in (["does not answer"] if own is None else own)
    ]


def _merge_metrics(answers: list[_Answer | None]) -> bytes:
    """Merge the workers' series under a `worker` label. A sum would fall when one worker restarts."""
    merged = Scrape()
    for number, answer in enumerate(answers):
        text = answer.body.decode() if answer and answer.status == 200 else ""
        merged.add(Metric.WORKER_UP, bool(text), str(number))
        for family in text_string_to_metric_families(text):
            for sample in family.samples:
                sample.labels["worker"] = str(number)
            if (known := merged.families.setdefault(family.name, family)) is not family:
                known.samples += family.samples
    return merged.render()
