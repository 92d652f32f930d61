"""The client against what other producers, operators and services may do, on a real broker."""

import gc
import json
import os
import resource
import tracemalloc
from contextlib import AsyncExitStack
from urllib.error import HTTPError

import psutil
import pytest
from aiokafka.conn import AIOKafkaConnection
from confluent_kafka import Producer

from streamfilter.config import parse_config
from streamfilter.errors import StreamfilterError
from streamfilter.kafka.client import topics
from streamfilter.kafka.client.connection import open_client
from streamfilter.kafka.client.fetcher import open_reader
from streamfilter.kafka.client.protocol.requests import NO_TOPIC_ID, ProduceRequest
from streamfilter.kafka.client.topics import check_unchanged, prepare_topics
from streamfilter.kafka.client.transaction import Transaction, open_writer
from tests.kafka.direct import committed, read_all, run, topic_of, write
from tests.kafka.rig import assert_same, readings, wait_for

pytestmark = pytest.mark.usefixtures("forked_workers")

PRODUCE, FETCH, METADATA, INIT_PRODUCER_ID = 0, 1, 3, 22


def offer_at_most(monkeypatch, versions):
    """Make the broker seem to offer no more than these versions of these requests."""
    look_up = AIOKafkaConnection._do_version_lookup

    async def capped(self):
        await look_up(self)
        self._versions |= {key: (self._versions[key][0], most) for key, most in versions.items()}

    monkeypatch.setattr(AIOKafkaConnection, "_do_version_lookup", capped)


def send_unchecked(rig, values, headers=None, timestamp=None):
    """Through our own producer, since confluent-kafka sends only what is well formed."""

    async def send():
        async with open_writer(rig.settings, "other") as writer:
            topic, transaction = (
                (await topics.describe(writer._client, [rig.input]))[rig.input],
                Transaction(),
            )
            transaction.add(topic, 0, [None] * len(values), values, headers, timestamp=timestamp)
            await writer.commit(transaction)

    run(send())


class Latin1(str):
    def encode(self):
        return super().encode("latin-1")


def test_a_header_name_that_is_not_utf8_costs_no_reading(rig):
    rig.create(rig.input)
    rig.sent += readings(50)
    headers = [[(Latin1("café") if number in (20, 50) else "fine", b"value")] for number in range(51)]
    send_unchecked(rig, [*(json.dumps(reading).encode() for reading in rig.sent), b"rubbish"], headers)
    rig.start()
    (letter,) = rig.wait_for_records(rig.dead_letters, 1)
    assert letter.headers()[0] == ("caf\ufffd", b"value")
    rig.finish()


def test_records_without_a_timestamp_are_repartitioned(rig):
    rig.create(rig.input, 2)
    rig.config["kafka"]["repartition"] = True
    rig.sent += readings(30)
    send_unchecked(rig, [json.dumps(reading).encode() for reading in rig.sent], timestamp=-1)
    assert {record.timestamp()[1] for record in rig.tail(rig.input).to_end()} == {-1}
    rig.start()
    rig.finish()


@pytest.mark.parametrize("in_a_batch", [1, 300])
def test_memory_is_bounded_however_far_the_records_expand(rig, in_a_batch):
    rig.create(rig.states)
    options = {"compression.type": "zstd", "batch.num.messages": in_a_batch, "linger.ms": 5000}
    producer = Producer({**rig.client_options, **options, "batch.size": 10**9, "message.max.bytes": 10**9})
    for _ in range(300):
        producer.produce(rig.states, b"x" * 900_000)
    assert producer.flush(100) == 0

    async def sizes():
        async with open_reader(rig.settings, await topic_of(rig), 0) as reader:
            return [len(record.value) async for records in reader.to_end() for record in records]

    tracemalloc.start()
    try:
        assert run(sizes()) == [900_000] * 300
        assert tracemalloc.get_traced_memory()[1] < 50e6  # Of 270 MB.
    finally:
        tracemalloc.stop()


def test_lag_counts_the_records_behind_an_open_transaction(rig):
    rig.create(rig.states)
    other = rig.transactional_producer()
    other.begin_transaction()
    other.produce(rig.states, b"undecided")
    other.flush()
    for _ in range(9):
        rig.produce(b"waiting", topic=rig.states)
    rig.flush()

    async def scenario():
        async with open_reader(rig.settings, await topic_of(rig), 0) as reader:
            assert await reader.peek(100) == []
            assert (reader.lag, reader.behind) == (10, False)
            other.abort_transaction()
            assert len([record async for records in reader.to_end() for record in records]) == 9
            assert reader.lag == 0

    run(scenario())


def test_sockets_do_not_grow_with_partitions(rig):
    rig.create(rig.input, 64)
    rig.send(readings(640, streams=64))
    worker = rig.start()
    rig.catch_up()
    assert len([c for c in psutil.Process(worker.process.pid).net_connections("tcp") if c.raddr]) <= 12
    assert_same([json.loads(record.value()) for record in rig.tail(rig.output).records], rig.replay(rig.sent))


def test_a_quiet_partitions_poll_holds_up_no_other_reader(rig, monkeypatch):
    monkeypatch.setattr("streamfilter.kafka.client.fetch_loop.POLL_SECONDS", 3600)
    rig.config["kafka"]["session_timeout_ms"] = 3_600_000
    rig.create(rig.states, 2)

    async def scenario():
        async with AsyncExitStack() as stack:
            quiet = await stack.enter_async_context(open_reader(rig.settings, await topic_of(rig), 1))
            await quiet.peek(1, wait=0.01)
            writer = await stack.enter_async_context(open_writer(rig.settings, 0))
            await write(rig, writer, b"value")
            return await read_all(rig)

    assert run(scenario()) == [b"value"]


def test_running_out_of_file_descriptors_is_an_error_with_its_remedy(rig):
    settings, limits = rig.settings, resource.getrlimit(resource.RLIMIT_NOFILE)

    async def scenario():
        async with open_client(settings):
            os.close(lowest_free := os.dup(0))
            resource.setrlimit(resource.RLIMIT_NOFILE, (lowest_free, limits[1]))
            try:
                async with open_writer(settings, 0):
                    pass
            finally:
                resource.setrlimit(resource.RLIMIT_NOFILE, limits)

    with pytest.raises(StreamfilterError, match="ulimit -n"):
        run(scenario())


@pytest.mark.parametrize(
    "versions",
    [
        {PRODUCE: 3, FETCH: 4, METADATA: 4},
        {PRODUCE: 5, FETCH: 6, METADATA: 5},
        {PRODUCE: 6, FETCH: 8, METADATA: 8},
        {FETCH: 9},
    ],
    ids=str,
)
def test_older_protocol_versions_serve(rig, monkeypatch, versions):
    rig.create(rig.states)
    offer_at_most(monkeypatch, versions)
    other = rig.transactional_producer()
    other.begin_transaction()
    other.produce(rig.states, b"aborted")
    other.flush()
    other.abort_transaction()

    async def scenario():
        async with open_writer(rig.settings, 0) as writer:
            await write(rig, writer, b"one", b"two")
        return await read_all(rig)

    assert run(scenario()) == committed(rig) == [b"one", b"two"]


def test_a_service_without_transactions_is_named(rig, monkeypatch):
    offer_at_most(monkeypatch, {INIT_PRODUCER_ID: -1})

    async def scenario():
        async with open_writer(rig.settings, 0):
            pass

    with pytest.raises(StreamfilterError, match="no version of the InitProducerId request"):
        run(scenario())


def test_a_topic_that_gains_an_id_in_an_upgrade_is_the_same_topic(rig, monkeypatch):
    rig.create(rig.input)
    rig.send(readings(12))
    rig.start()
    rig.finish()
    stored = json.loads(committed(rig)[-1]) | {"topic_id": NO_TOPIC_ID}
    rig.produce(json.dumps(stored), topic=rig.states, key=b"\xffposition")
    rig.send(readings(12, start=12))
    rig.start()
    rig.finish()

    with_id = run(topic_of(rig))
    offer_at_most(monkeypatch, {METADATA: 5})
    without = run(topic_of(rig))
    assert without.id == NO_TOPIC_ID != with_id.id
    check_unchanged(without, with_id)


def test_an_input_that_takes_the_largest_messages_gets_its_topics(rig):
    rig.create(rig.input, 1, {"max.message.bytes": str(2**31 - 1)})
    assert run(prepare_topics(parse_config(rig.config)))[rig.dead_letters].message_bytes == 2**31 - 1


@pytest.mark.parametrize("refused", [["segment.bytes"], ["max.message.bytes"], list(topics._OPTIONAL[:2])])
def test_a_topic_setting_that_is_refused_is_left_out(rig, monkeypatch, caplog, refused):
    wanted = dict(topics._COMPACTED)
    for key in refused:
        monkeypatch.setitem(topics._COMPACTED, key, "-5")
    rig.create(rig.input)
    run(prepare_topics(parse_config(rig.config)))
    found = rig.configs_of(rig.states)
    assert [key for key in wanted if found[key] != wanted[key]] == refused
    assert f"created the topic {rig.states} with the default {' and '.join(refused)}" in caplog.text


def test_a_record_that_the_broker_finds_invalid_stops_the_worker_with_the_remedy(rig):
    """A compacted topic takes no record without a key. aiokafka has no name for that error."""
    rig.create(rig.states, 1, {"cleanup.policy": "compact"})

    async def scenario():
        transaction = Transaction()
        transaction.add(await topic_of(rig), 0, [None], [b"value"])
        async with open_writer(rig.settings, 0) as writer:
            await writer.commit(transaction)

    with pytest.raises(StreamfilterError, match=f"'{rig.states}': .* no record without a key"):
        run(scenario())


def test_a_size_limit_that_cannot_be_seen_is_not_retried_for_ever(rig, monkeypatch):
    rig.create(rig.states, 1, {"max.message.bytes": "2000"})
    offer_at_most(monkeypatch, {32: -1})  # DescribeConfigs

    async def scenario():
        async with open_writer(rig.settings, 0) as writer:
            await write(rig, writer, b"x" * 3000)

    with pytest.raises(StreamfilterError, match="allow DescribeConfigs"):
        run(scenario())


def test_an_answered_request_leaves_nothing_for_the_garbage_collector(rig):
    """The daemon collects seldom, so cycles would hold on to fetched bytes and then cause a long pause."""

    async def garbage_of(requests):
        async with open_client(rig.settings) as client:
            node = min((await client.metadata([])).brokers)
            await client.metadata([], node)
            gc.collect()
            gc.disable()
            try:
                for _ in range(requests):
                    await client.metadata([], node)
                return gc.collect()
            finally:
                gc.enable()

    assert run(garbage_of(500)) < 500


def test_no_request_is_too_large_for_event_hubs(rig, monkeypatch):
    sizes, encode = [], ProduceRequest.encode

    def measured(request):
        sizes.append(len(data := encode(request)))
        return data

    async def scenario():
        transaction, topic = Transaction(), await topic_of(rig)
        for partition in range(6):
            transaction.add(topic, partition, [b"key"] * len(values), values)
        async with open_writer(rig.settings, 0) as writer:
            await writer.commit(transaction)

    rig.create(rig.states, 6)
    values = [b"%1000d" % number for number in range(2400)]
    monkeypatch.setattr(ProduceRequest, "encode", measured)
    run(scenario())
    assert 900_000 < max(sizes) < 1_046_528 - 1000
    assert [committed(rig, partition) for partition in range(6)] == [values] * 6


@pytest.mark.parametrize("repartition", [False, True])
def test_a_slow_tiered_store_is_waited_for_and_one_that_gives_nothing_fails_the_health_check(
    rig, repartition
):
    rig.config["kafka"]["repartition"] = repartition
    rig.config["http"]["unhealthy_after"] = 3
    rig.create(rig.input)
    rig.send(readings(30))
    (rig.folder / "store-is-down").touch()
    worker = rig.start(mutation="tiered-storage")
    worker.wait_for_log("restored")

    def stalled():
        try:
            worker.get("/healthz")
        except HTTPError as refusal:
            return b"partition 0 has made no progress" in refusal.read()

    wait_for(stalled, rig.logs)
    assert worker.get("/livez") == "ok\n"
    (rig.folder / "store-is-down").unlink()
    rig.finish()
