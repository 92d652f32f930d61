"""The demo's two ways from readings to results: the daemon on Kafka, or the embedded engine."""

import asyncio
import os
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import aiohttp
import orjson

from streamfilter.config import Config
from streamfilter.config.kafka import KafkaSettings
from streamfilter.config.loading import ENVIRONMENT_PREFIX
from streamfilter.engine import Engine
from streamfilter.errors import StreamfilterError
from streamfilter.files.sqlite_store import Store
from streamfilter.kafka.client import simple
from streamfilter.monitor import Activity, serve
from streamfilter.sandbox.cluster import workplace
from streamfilter.sandbox.simulator import SimulatedReading, demo_text
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.reading import Message

Feed = AsyncIterator[list[SimulatedReading]]
Receive = Callable[[bytes], None]
Flow = Callable[[Feed, Receive], Coroutine[Any, Any, None]]
"""Filters readings and hands over their rows and events, until cancelled."""

_PARTITIONS = 2
_STOP_SECONDS = 15


async def first_to_end(*coroutines: Coroutine[Any, Any, object]) -> None:
    """Run them together until one returns or fails."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in ended:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def feed_kafka(settings: KafkaSettings, readings: Feed) -> None:
    async with simple.open_feed(settings) as send:
        async for batch in readings:
            await send((reading.stream.encode(), reading.message) for reading in batch)


@asynccontextmanager
async def on_kafka(config: Config) -> AsyncIterator[tuple[str, Flow]]:
    """Start the daemon, and yield its address and the flow once it is running its partitions."""

    async def flow(readings: Feed, receive: Receive) -> None:
        await first_to_end(
            daemon.watch(), feed_kafka(config.kafka, readings), simple.follow_output(config.kafka, receive)
        )

    await simple.create_input_topic(config.kafka, _PARTITIONS)
    with workplace() as (folder, group), _start_daemon(config, folder, group) as daemon:
        await first_to_end(daemon.watch(), daemon.wait_until_ready())
        yield daemon.url(), flow


@asynccontextmanager
async def embedded(config: Config) -> AsyncIterator[tuple[str, Flow]]:
    engine, decoder, activity = Engine(config), Decoder(config), Activity(config)
    activity.restored(0, engine, 0.0)
    activity.joined(True)

    async def flow(readings: Feed, receive: Receive) -> None:
        async for batch in readings:
            arrived = time.time()
            records = [Message(reading.message, timestamp=int(1000 * arrived)) for reading in batch]
            result = engine.process(decoder.decode(records))
            filtered = time.time()
            store.put((key, state) for key, state in engine.take_states() if state is not None)
            store.commit()
            activity.committed(0, result.counters, time.time() - filtered, time.time() - arrived)
            activity.beat()
            for message in (*result.values, *engine.encode_events(result.events)[1]):
                receive(message)

    with TemporaryDirectory(prefix="streamfilter-demo-") as folder, Store(Path(folder, "state.db")) as store:
        async with serve(activity, config.http) as url:
            yield url, flow


class _DaemonProcess:
    def __init__(self, process: subprocess.Popen[bytes], log: Path) -> None:
        self._process = process
        self._log = log

    def url(self) -> str:
        entries = (orjson.loads(line) for line in self._lines() if line.endswith("}") and '"url"' in line)
        return next((str(entry["url"]) for entry in entries), "")

    async def wait_until_ready(self) -> None:
        async with aiohttp.ClientSession() as session:
            while True:
                with suppress(aiohttp.ClientError):
                    if (url := self.url()) and (await session.head(f"{url}/readyz")).ok:
                        return
                await asyncio.sleep(0.1)

    async def watch(self) -> None:
        while self._process.poll() is None:
            await asyncio.sleep(0.2)
        errors = [line.removeprefix("error: ") for line in self._lines() if not line.startswith("{")]
        cause = errors[-1] if errors else f"exit status {self._process.returncode}"
        raise StreamfilterError(f"the daemon stopped: {cause}")

    def _lines(self) -> list[str]:
        return self._log.read_text(errors="replace").splitlines()


@contextmanager
def _start_daemon(config: Config, folder: Path, group: int) -> Iterator[_DaemonProcess]:
    path, log = folder / "config.toml", folder / "daemon.log"
    path.write_text(demo_text(), encoding="utf-8")
    # The user's own overrides are meant for their real deployment.
    environment = {name: text for name, text in os.environ.items() if not name.startswith(ENVIRONMENT_PREFIX)}
    environment["STREAMFILTER_KAFKA__BOOTSTRAP_SERVERS"] = config.kafka.bootstrap_servers
    environment["STREAMFILTER_HTTP__LISTEN"] = config.http.listen
    command = [sys.executable, "-m", "streamfilter", "run", "-c", str(path), "--log-format", "json"]
    with log.open("wb") as output:
        process = subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            process_group=group,
        )
        try:
            yield _DaemonProcess(process, log)
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_SECONDS)
            process.kill()
            process.wait()
