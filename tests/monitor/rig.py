"""Real engines behind the real server, on a loop in another thread, and ways to read them."""

import asyncio
import http.client
import json
import os
import re
import shutil
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from typing import NamedTuple
from urllib.parse import urlencode, urlsplit

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from streamfilter.config import parse_config
from streamfilter.engine import Engine
from streamfilter.monitor import Activity, serve
from streamfilter.wire.reading import Decoded, Reading

SENSORS = ["north", "south", "east", "roof"]
GROUP = {
    "kind": "exchangeable",
    "sensors": SENSORS,
    "trend": "level",
    "sensor_variance": 0.16,
    "spread_variance": 0.09,
    "level_variance": 0.01,
}
AWKWARD_IDS = [
    "<script>",
    "a//b/../c/",
    "..",
    'say "hi"\\n\nnext} 1',
    "50% & a+b=c?#",
    " Zürich 温室 🌡 ",
]


def missing(what):
    if os.environ.get("CI"):
        pytest.fail(f"CI needs {what}", pytrace=False)
    pytest.skip(f"NOT RUN: {what} is not installed")


def tool(*names):
    return next(filter(None, map(shutil.which, names)), None) or missing(names[0])


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError("the condition never held")
        time.sleep(0.1)
    return result


def configure(model=None, **tables):
    document = {"http": {"listen": "127.0.0.1:0"}, "models": {"room": GROUP | (model or {})}}
    return parse_config(document | tables)


def simulate(steps, seed=0, level_variance=GROUP["level_variance"], sensors=4):
    """Readings of GROUP, a row for each step."""
    random = np.random.default_rng(seed)
    level = 20 + np.cumsum(random.normal(0, level_variance**0.5, steps))
    return level[:, None] + random.normal(0, 0.5, (steps, sensors))


class Response(NamedTuple):
    status: int
    headers: dict
    text: str

    @property
    def json(self):
        return json.loads(self.text, parse_constant=pytest.fail)


class Client:
    def __init__(self, url):
        self.url = url

    def get(self, route, method="GET", **query):
        connection = http.client.HTTPConnection(urlsplit(self.url).netloc, timeout=60)
        try:
            connection.request(method, f"{route}?{urlencode(query)}")
            response = connection.getresponse()
            return Response(response.status, dict(response.headers), response.read().decode())
        finally:
            connection.close()

    def scrape(self):
        return Samples(self.get("/metrics").text)


class Samples:
    def __init__(self, text):
        self.text = text
        self.all = [s for family in text_string_to_metric_families(text) for s in family.samples]

    def find(self, name, **labels):
        name = f"streamfilter_{name}"
        return [s for s in self.all if s.name == name and labels.items() <= s.labels.items()]

    def value(self, name, **labels):
        (sample,) = self.find(name, **labels)
        return sample.value

    def by(self, label, name, **labels):
        return {s.labels[label]: s.value for s in self.find(name, **labels)}


@contextmanager
def on_a_loop(serving):
    """Enters an async context on a new loop. Yields its value and a way to run functions there."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()

    def run(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result()

    async def call(function):
        return function()

    try:
        value = run(serving.__aenter__())
        try:
            yield value, lambda function: run(call(function))
        finally:
            run(serving.__aexit__(None, None, None))
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def readings(stream, rows):
    return [Reading(stream, y, t=1.7e9 + i) for i, y in enumerate(np.asarray(rows).tolist())]


def timed(stream, rows, start, gap):
    return [Reading(stream, y, t=start + gap * i) for i, y in enumerate(np.asarray(rows).tolist())]


class Worker(Client):
    def __init__(self, activity, url, call):
        super().__init__(url)
        self.activity = activity
        self.call = call

    def assign(self, partition, states=()):
        engine = Engine(self.activity.config)
        engine.restore(states)
        engine.finish_restore()
        self.call(lambda: self.activity.restored(partition, engine, 0.3))

    def engine(self, partition=0):
        return self.activity.partitions[partition].engine

    def process(self, batch, partition=0):
        def commit():
            result = self.engine(partition).process(Decoded(batch, range(len(batch))))
            self.activity.committed(partition, result.counters, 0.02, 0.04)
            return result

        return self.call(commit)

    def rows(self, batch, partition=0):
        return [json.loads(value) for value in self.process(batch, partition).values]

    def feed(self, stream, rows, partition=0):
        return self.rows(readings(stream, rows), partition)


@contextmanager
def worker(config=None, path=None, clock=lambda: 0.0):
    """One that has joined its group and holds partition 0."""
    activity = Activity(config or configure(), clock)
    with on_a_loop(serve(activity, activity.config.http, path)) as (url, call):
        running = Worker(activity, url, call)
        running.assign(0)
        activity.joined(True)
        yield running


@contextmanager
def started(command, log, **options):
    """A process that writes to the file `log`, and is stopped afterwards."""
    with (
        log.open("wb") as output,
        subprocess.Popen(command, stdout=output, stderr=output, **options) as process,
    ):

        def wait_for(pattern):
            def found():
                ended, text = process.poll() is not None, log.read_text(errors="replace")
                match = re.search(pattern, text)
                assert match or not ended, text
                return match

            return eventually(found, seconds=240)

        process.wait_for = wait_for
        try:
            yield process
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(30)
            process.kill()
