"""A pipeline to test: topics of its own, worker processes, and confluent-kafka on both ends."""

import json
import random
import re
import subprocess
import sys
import time
import urllib.request
import uuid
from collections import defaultdict
from pathlib import Path

import tomlkit
from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
    OffsetSpec,
)

from streamfilter.config import load_config
from tests.files.commands import call
from tests.kafka.forking import Forked

ROOT = Path(__file__).resolve().parents[2]
PATIENCE = 150
GREENHOUSE = {
    "kind": "exchangeable",
    "sensors": 3,
    "trend": "linear",
    "sensor_variance": 0.25,
    "spread_variance": 0.09,
    "level_variance": 0.01,
    "slope_variance": 1e-4,
}


def wait_for(condition, what, seconds=PATIENCE):
    """The first true value of `condition()`. `what` may be a function that describes the failure."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what() if callable(what) else what}"
        time.sleep(0.05)
    return value


def readings(count, streams=6, start=0):
    """Reading number n is of stream n mod `streams` and has t = n, whatever the call that makes it."""
    for number in range(start, start + count):
        noise = random.Random(number)
        y = [None if noise.random() < 0.05 else round(20 + noise.gauss(0, 1), 3) for _ in range(3)]
        yield {"stream": f"s{number % streams}", "t": float(number), "y": y}


def by_stream(posteriors):
    grouped = defaultdict(list)
    for posterior in posteriors:
        grouped[posterior["stream"]].append(posterior)
    return dict(grouped)


class NotExactlyOnce(AssertionError):
    pass


def assert_same(found, expected):
    """Each stream's posteriors, once, in order, and equal to the last bit."""
    found, expected = by_stream(found), by_stream(expected)
    for stream in sorted({*found, *expected}):
        ours, theirs = found.get(stream, []), expected.get(stream, [])
        for number, (one, other) in enumerate(zip(ours, theirs, strict=False), start=1):
            if one != other:
                raise NotExactlyOnce(f"{stream}, posterior {number}:\n{one}\nshould be\n{other}")
        if len(ours) != len(theirs):
            raise NotExactlyOnce(f"{stream} has {len(ours)} posteriors, not {len(theirs)}")


class Worker:
    def __init__(self, arguments, log, mutation=None):
        """The real command, or with a `mutation` ("none" will do) a fork that can be sabotaged."""
        self._log = log
        with log.open("wb") as file:
            if mutation:
                self.process = Forked(arguments, log, mutation)
            else:
                command = [sys.executable, "-m", "streamfilter", *arguments]
                self.process = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, cwd=ROOT
                )

    @property
    def log(self):
        return self._log.read_text(errors="replace")

    @property
    def partitions(self):
        """What the group last gave it; None before it has joined."""
        given = re.findall(r"with partitions (\[.*?\])", self.log)
        return json.loads(given[-1]) if given else None

    def wait_for_log(self, text, times=1):
        def seen():
            ended = self.process.poll() is not None
            found = self.log.count(text) >= times
            assert found or not ended, f"the worker ended before {text!r}:\n{self.log}"
            return found

        wait_for(seen, lambda: f"{text!r} in\n{self.log}")

    def get(self, path):
        self.wait_for_log("http://")
        address = re.search(r"http://[\d.]+:\d+", self.log)[0]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(address + path, timeout=30) as response:
            return response.read().decode()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.wait_for_log("with partitions")
        self.process.terminate()
        self.ended(0)

    def ended(self, code):
        wait_for(lambda: self.process.poll() is not None, lambda: f"the worker to end:\n{self.log}")
        assert self.process.poll() == code, self.log
        assert "Traceback" not in self.log, self.log

    def error(self, code=1):
        """Wait for it to give up, and return its last words."""
        self.ended(code)
        return self.log.strip().splitlines()[-1]


class Tail:
    """A `read_committed` reader of a whole topic."""

    def __init__(self, rig, topic, isolation="read_committed"):
        options = {"group.id": "tail", "isolation.level": isolation, "fetch.wait.max.ms": 200}
        options["socket.timeout.ms"] = 10_000  # Or a fetch waits a minute for a frozen broker.
        self._consumer = Consumer({**rig.client_options, **options, "enable.auto.commit": False})
        self._partitions = [
            TopicPartition(topic, n, OFFSET_BEGINNING) for n in range(rig.partitions_of(topic))
        ]
        self._consumer.assign(self._partitions)
        self._admin = rig.admin
        self.records = []

    def poll(self):
        self.records += [record for record in self._consumer.consume(20_000, 0.05) if not record.error()]
        return self.records

    def to_end(self):
        """Everything that has been committed. A commit is confirmed a moment before it can be read."""
        deadline = time.monotonic() + 10
        written = self._admin.list_offsets(
            {TopicPartition(at.topic, at.partition): OffsetSpec.latest() for at in self._partitions},
            isolation_level=IsolationLevel.READ_UNCOMMITTED,
        )
        written = {at.partition: 0 if end.exception() else end.result().offset for at, end in written.items()}
        while True:
            ends = [self._consumer.get_watermark_offsets(at, timeout=60) for at in self._partitions]
            if all(ends[n][1] >= end for n, end in written.items()) or time.monotonic() > deadline:
                break
            time.sleep(0.02)

        def arrived():
            self.poll()
            positions = self._consumer.position(self._partitions)
            return all(
                low == high or at.offset >= high for at, (low, high) in zip(positions, ends, strict=True)
            )

        wait_for(arrived, "the end of the topic")
        return self.records

    def close(self):
        self._consumer.close()


class Rig:
    def __init__(self, servers, folder, mutation=None):
        self.mutation = mutation
        self.name = f"t{uuid.uuid4().hex[:10]}"
        self.input, self.output = f"{self.name}-in", f"{self.name}-out"
        self.states, self.dead_letters = f"{self.name}-state", f"{self.name}-dead-letters"
        self.folder = folder
        self.client_options = {"bootstrap.servers": servers, "log_level": 0, "reconnect.backoff.max.ms": 500}
        self.admin = AdminClient(self.client_options)
        self.producer = self.new_producer()
        self.workers = []
        self.sent = []
        self._tails = {}
        self._partitions = {}
        self.config = {
            "kafka": {
                "bootstrap_servers": servers,
                "group_id": self.name,
                "input_topic": self.input,
                "output_topic": self.output,
                "session_timeout_ms": 4000,
            },
            "http": {"listen": "127.0.0.1:0"},
            "models": {"greenhouse": dict(GREENHOUSE)},
        }

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.kill()
        for tail in self._tails.values():
            tail.close()
        self.producer.purge()

    def create(self, topic, partitions=1, configs=None):
        # Readings may be stamped years ago, and the broker would delete them at its next sweep.
        configs = {"retention.ms": "-1", **(configs or {})}
        self.admin.create_topics([NewTopic(topic, partitions, config=configs)])[topic].result()
        wait_for(lambda: self.partitions_of(topic) == partitions, f"the topic {topic}")
        self._partitions[topic] = partitions

    def grow(self, topic, partitions):
        self.admin.create_partitions([NewPartitions(topic, partitions)])[topic].result()
        known = self.producer.list_topics
        wait_for(lambda: len(known(topic).topics[topic].partitions) == partitions, "the new partitions")

    def delete(self, topic):
        self.admin.delete_topics([topic])[topic].result()
        wait_for(lambda: not self.partitions_of(topic), f"the topic {topic} to go")

    def alter(self, topic, configs):
        entries = [
            ConfigEntry(*item, incremental_operation=AlterConfigOpType.SET) for item in configs.items()
        ]
        resource = ConfigResource("topic", topic, incremental_configs=entries)
        self.admin.incremental_alter_configs([resource])[resource].result()
        wait_for(lambda: configs.items() <= self.configs_of(topic).items(), f"the new configs of {topic}")

    def configs_of(self, topic):
        resource = ConfigResource("topic", topic)
        entries = self.admin.describe_configs([resource])[resource].result()
        return {name: entry.value for name, entry in entries.items()}

    def partitions_of(self, topic):
        try:
            found = self.admin.list_topics(timeout=10).topics.get(topic)
        except KafkaException:
            return 0
        return len(found.partitions) if found else 0

    def send(self, batch, encode=lambda reading: json.dumps(reading).encode(), flush=True):
        """Stream "s<n>" goes to partition n, modulo their number when the input was created."""
        for reading in batch:
            partition = int(reading["stream"][1:]) % self._partitions[self.input]
            self.produce(encode(reading), key=reading["stream"], partition=partition)
            self.sent.append(reading)
        if flush:
            self.flush()

    def produce(self, value, topic=None, **options):
        while len(self.producer) > 50_000:
            self.producer.poll(0.05)
        self.producer.produce(topic or self.input, value, **options)

    def flush(self):
        assert self.producer.flush(PATIENCE) == 0

    def new_producer(self):
        return Producer({**self.client_options, "enable.idempotence": True, "message.max.bytes": 2**24})

    def transactional_producer(self, name="other"):
        producer = Producer({**self.client_options, "transactional.id": f"{self.name}-{name}"})
        producer.init_transactions(PATIENCE)
        return producer

    def write_config(self):
        path = self.folder / f"config-{uuid.uuid4().hex[:8]}.toml"
        path.write_text(tomlkit.dumps(self.config))
        return path

    @property
    def settings(self):
        return load_config(self.write_config()).kafka

    def start(self, *options, mutation=None):
        log = self.folder / f"{self.name}-{len(self.workers)}.log"
        arguments = ["run", "-c", str(self.write_config()), *options]
        self.workers.append(Worker(arguments, log, mutation or self.mutation))
        return self.workers[-1]

    def tail(self, topic):
        if topic not in self._tails:
            wait_for(lambda: self.partitions_of(topic), lambda: f"the topic {topic}:\n{self.logs()}")
            self._tails[topic] = Tail(self, topic)
        return self._tails[topic]

    def wait_for_records(self, topic, count):
        tail = self.tail(topic)

        def enough():
            running = any(worker.process.poll() is None for worker in self.workers)
            assert running or len(tail.to_end()) >= count, f"no worker is left:\n{self.logs()}"
            return len(tail.poll()) >= count

        wait_for(enough, lambda: f"{count} records in {topic}, not {len(tail.records)}:\n{self.logs()}")
        return tail.records

    def posteriors(self, decode=json.loads):
        return [decode(record.value()) for record in self.tail(self.output).to_end()]

    def replay(self, batch, *options):
        """What an undisturbed run without Kafka gives."""
        path = self.folder / "readings.jsonl"
        path.write_text("".join(json.dumps(reading) + "\n" for reading in batch))
        config = self.folder / "replay.toml"
        config.write_text(tomlkit.dumps({"models": self.config["models"]}))
        return call("replay", "-c", config, path, *options).posteriors

    def catch_up(self):
        self.wait_for_records(self.output, len(self.sent))

    def finish(self, decode=json.loads):
        """Let the workers catch up, stop them, and compare all that they wrote with `replay`."""
        self.catch_up()
        for worker in self.workers:
            if worker.process.poll() is None:
                worker.stop()
        assert_same(self.posteriors(decode), self.replay(self.sent))

    def group_offsets(self, topic=None):
        topic = topic or self.input
        consumer = Consumer({**self.client_options, "group.id": self.name})
        partitions = [TopicPartition(topic, n) for n in range(self.partitions_of(topic))]

        def committed():
            try:
                return consumer.committed(partitions, timeout=60)
            except KafkaException as error:
                if error.args[0].code() != KafkaError.NOT_COORDINATOR:  # A new broker is not one at once.
                    raise

        try:
            return [partition.offset for partition in wait_for(committed, "the group's coordinator")]
        finally:
            consumer.close()

    def logs(self):
        return "\n".join(
            f"--- worker {n}\n{worker.log[-3000:]}" for n, worker in enumerate(self.workers[-5:])
        )
