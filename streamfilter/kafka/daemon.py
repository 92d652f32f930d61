"""One worker process, from waiting for the broker to draining on a signal."""

import asyncio
import gc
import logging
import math
import os
import signal
import threading
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import Any

from streamfilter.config import Config
from streamfilter.engine import warm_up
from streamfilter.kafka.changelog import last_checkpoint
from streamfilter.kafka.claims import Claims
from streamfilter.kafka.client.connection import (
    RETRIABLE,
    describe_error,
    open_client,
    raise_if_fatal,
    retrying,
    shared_client,
)
from streamfilter.kafka.client.record_batch import RecordBatch, Records
from streamfilter.kafka.client.topics import Topic, prepare_topics
from streamfilter.kafka.group import Group
from streamfilter.kafka.provenance import Provenance, check_provenance
from streamfilter.kafka.reload import Updates
from streamfilter.kafka.repartition.state import CopierState
from streamfilter.kafka.task import keep_trying
from streamfilter.kafka.worker import Worker
from streamfilter.monitor import Activity
from streamfilter.wire.output.schemas import with_schema_ids

log = logging.getLogger(__name__)

_WATCH_SECONDS = 2.0
_DRAIN_SECONDS = 10.0
_EXIT_SECONDS = 20.0


def run_daemon(
    config: Config, serve: Callable[[Activity], AbstractAsyncContextManager[object]], updates: Updates
) -> None:
    """Work until SIGTERM or SIGINT, inside `serve(activity)`. Raises what it cannot get past."""

    async def main() -> None:
        activity, stop = Activity(config), asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        with shared_client(config.kafka) as client:
            client.throttling.report = activity.throttled
            async with serve(activity):
                await _work(config, activity, stop, updates)

    asyncio.run(main())


def load_kernels(config: Config) -> None:
    """Load every kernel that a worker calls, from the cache or else by compiling it."""
    warm_up(config)
    RecordBatch(0).take(Records([b""], [b""], None))


async def _work(config: Config, activity: Activity, stop: asyncio.Event, updates: Updates) -> None:
    stopping = asyncio.create_task(stop.wait())
    starting = asyncio.create_task(_start(config, activity))
    await asyncio.wait([starting, stopping], return_when=asyncio.FIRST_COMPLETED)
    if stop.is_set():
        _exit_soon(0)
        starting.cancel()
        return
    worker = starting.result()
    group = Group(worker)
    jobs = [group.take_part(), _watch_topics(worker), keep_trying(worker.claims.refresh, _WATCH_SECONDS)]
    jobs.append(_reload(worker, group, updates))
    if worker.copied:
        jobs.append(keep_trying(worker.copied.follow))
    tasks = [asyncio.create_task(job) for job in jobs]
    endings: list[asyncio.Future[Any]] = [*tasks, stopping, group.failure]
    await asyncio.wait(endings, return_when=asyncio.FIRST_COMPLETED)
    errors = [task.exception() for task in tasks if task.done()]
    _exit_soon(0 if stop.is_set() else 1)
    log.info("stopping")
    if not await group.drain(_DRAIN_SECONDS):
        log.warning("the broker did not confirm the last commit; the next owner will settle it")
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    for error in [group.failure.result() if group.failure.done() else None, *errors]:
        if error:
            raise error


async def _start(config: Config, activity: Activity) -> Worker:
    topics = await prepare_topics(config)
    # Before joining: a copier, or a partition without states, has nothing of its own to check.
    provenance = check_provenance(config, await stored_provenance(config, topics[config.kafka.states]))
    config = await with_schema_ids(config)
    await asyncio.to_thread(load_kernels, config)  # Compiling would stop the heartbeats, so it comes first.
    # A batch makes thousands of objects and no cycles; at the default threshold they are traced repeatedly.
    gc.freeze()
    gc.set_threshold(200_000, 50, 100)
    copied = CopierState(config.kafka, topics) if config.kafka.repartition else None
    claims = Claims(config.kafka, topics[config.kafka.claims])
    return Worker(config, activity, topics, claims, copied, provenance)


async def _reload(worker: Worker, group: Group, updates: Updates) -> None:
    async for update in updates:
        worker.activity.config_valid = update is not None
        if update:
            worker.adopt(update.config)
            group.renew()
            log.info("reloaded the config")


async def stored_provenance(config: Config, states: Topic) -> list[Provenance]:
    """Read what each partition's states were built from, waiting for any that has no leader."""

    async def of(partition: int) -> list[Provenance]:
        checkpoint = await retrying(lambda: last_checkpoint(config.kafka, states, partition), math.inf)
        return checkpoint.provenance if checkpoint else []

    return [one for found in await asyncio.gather(*map(of, range(states.partitions))) for one in found]


async def _watch_topics(worker: Worker) -> None:
    """Notice topics that are deleted, recreated or changed, and whether the broker answers at all."""
    reachable = True
    while True:
        try:
            async with open_client(worker.config.kafka, list(worker.topics)) as client:
                while True:
                    await worker.refresh_topics(client)
                    worker.activity.beat()
                    if not reachable:
                        log.info("the broker answers again")
                    reachable = True
                    await asyncio.sleep(_WATCH_SECONDS)
        except RETRIABLE as error:
            raise_if_fatal(error)
            if reachable:
                log.warning("lost contact with the broker: %s", describe_error(error))
            reachable = False
            await asyncio.sleep(1)


def _exit_soon(code: int) -> None:
    """End the process if shutting down hangs. What is not committed will be done again."""
    timer = threading.Timer(_EXIT_SECONDS, os._exit, [code])
    timer.daemon = True
    timer.start()
