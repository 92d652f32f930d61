"""Each trap in aiokafka, sprung on a real broker. These fail when a workaround is taken out."""

import asyncio
import signal

import pytest
from aiokafka import errors
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.record.memory_records import MemoryRecords

from streamfilter.config import parse_config
from streamfilter.errors import StreamfilterError
from streamfilter.kafka.client.connection import RETRIABLE, TryAgain, open_client
from streamfilter.kafka.client.fetcher import open_reader
from streamfilter.kafka.client.groups import group_offset
from streamfilter.kafka.client.protocol.requests import MetadataRequest
from streamfilter.kafka.client.topics import prepare_topics
from streamfilter.kafka.client.transaction import Transaction, open_writer
from tests.brokers import own_cluster
from tests.kafka.direct import read_all, run, topic_of, write
from tests.kafka.rig import Rig


@pytest.fixture(scope="module")
def cluster():
    with own_cluster(
        properties={"auto.create.topics.enable": "true", "log.cleaner.backoff.ms": 100}
    ) as started:
        yield started


@pytest.fixture
def rig(cluster, tmp_path):
    with Rig(cluster.bootstrap_servers, tmp_path) as pipeline:
        pipeline.create(pipeline.states)
        yield pipeline


@pytest.mark.parametrize("ending", ["commit", "abort"])
def test_reading_to_the_end_waits_for_an_open_transaction_and_stops_at_its_marker(rig, ending):
    other = rig.transactional_producer()
    rig.produce(b"first", topic=rig.states)
    rig.flush()
    other.begin_transaction()
    other.produce(rig.states, b"last")
    other.flush()

    async def scenario():
        values = []
        async with open_reader(rig.settings, await topic_of(rig), 0) as reader:
            async for records in reader.to_end():
                values += [record.value for record in records]
                if records and records[0].value == b"first":
                    getattr(other, f"{ending}_transaction")()
        return values

    assert run(scenario()) == [b"first", b"last"][: 2 if ending == "commit" else 1]


def test_a_transaction_that_never_ends_is_reported_and_not_read_around(rig):
    rig.config["kafka"]["transaction_timeout_ms"] = 1000
    other = rig.transactional_producer()
    other.begin_transaction()
    other.produce(rig.states, b"undecided")
    other.flush()
    with pytest.raises(TryAgain, match=r"offset 0 of .* does not end"):
        run(read_all(rig))


def test_reads_past_the_empty_control_batch_that_compaction_leaves(rig):
    eager = {"segment.ms": "100", "min.cleanable.dirty.ratio": "0.001", "delete.retention.ms": "0"}
    rig.alter(rig.states, {"cleanup.policy": "compact", **eager})

    # The cleaner keeps the shell of a marker that is all there is to show of a producer's epoch.
    fenced = rig.transactional_producer()
    fenced.begin_transaction()
    fenced.produce(rig.states, b"aborted", key=b"key")
    fenced.flush()
    rig.transactional_producer()

    async def has_empty_control_batch(client):
        response = await client.send(1, FetchRequest(0, 1, 2**20, 0, [(rig.states, [(0, 0, 2**20)])]))
        batches = iter(MemoryRecords(response.topics[0][1][0][-1]).next_batch, None)
        return any(batch.is_control_batch and not list(batch) for batch in batches)

    async def scenario():
        async with open_writer(rig.settings, 0) as writer, open_client(rig.settings, [rig.states]) as client:
            while not await has_empty_control_batch(client):
                await write(rig, writer, b"newer")
                await asyncio.sleep(0.15)
            await write(rig, writer, b"newest")
        return await read_all(rig)

    values = run(scenario())
    assert values[-1] == b"newest" and b"aborted" not in values


def test_a_coordinators_error_is_not_taken_for_a_missing_offset(rig):
    async def scenario():
        async with open_client(rig.settings, [rig.states]) as client:
            send = client.send

            async def loading(node, request):
                response = await send(node, request)
                if hasattr(response, "topics"):  # Such an answer lists no partition, only the error.
                    response.error_code, response.topics = errors.GroupLoadInProgressError.errno, []
                return response

            client.send = loading
            await group_offset(client, rig.name, rig.states, 0)

    rig.group_offsets(rig.states)
    with pytest.raises(errors.GroupLoadInProgressError):
        run(scenario())


def test_a_broker_that_lists_no_brokers_is_a_passing_failure(rig, monkeypatch):
    async def scenario():
        async with open_writer(rig.settings, 0):
            pass

    decode = MetadataRequest.decode
    monkeypatch.setattr(MetadataRequest, "decode", lambda *given: decode(*given)._replace(brokers={}))
    with pytest.raises(errors.NoBrokersAvailable) as failure:
        run(scenario())
    assert isinstance(failure.value, RETRIABLE)


def test_asking_about_a_topic_does_not_create_it(rig):
    rig.config["kafka"]["startup_timeout_ms"] = 3000
    with pytest.raises(StreamfilterError, match="does not exist"):
        run(prepare_topics(parse_config(rig.config)))
    assert not rig.partitions_of(rig.input) and not rig.partitions_of(rig.output)


def test_a_topic_that_cannot_be_created_is_reported(rig):
    rig.create(rig.input)
    rig.create(f"{rig.name}_clash")
    rig.config["kafka"]["output_topic"] = f"{rig.name}.clash"
    with pytest.raises(StreamfilterError, match=r"cannot create the topic .*collides"):
        run(prepare_topics(parse_config(rig.config)))


def test_a_recreated_topic_has_another_id(rig):
    before = run(topic_of(rig))
    assert run(topic_of(rig)).id == before.id
    rig.delete(rig.states)
    rig.create(rig.states)
    assert run(topic_of(rig)).id != before.id


def test_a_silent_broker_holds_up_neither_a_commit_nor_closing(rig, cluster):
    rig.config["kafka"]["transaction_timeout_ms"] = 4000

    async def scenario():
        others = asyncio.all_tasks()
        transaction = Transaction()
        transaction.add(await topic_of(rig), 0, [b"key"], [b"value"])
        async with open_writer(rig.settings, 0) as writer:
            cluster.nodes[0].send_signal(signal.SIGSTOP)
            with pytest.raises(TimeoutError):
                await writer.commit(transaction)
        while asyncio.all_tasks() - others:  # Left to themselves, the client's tasks retry for ever.
            await asyncio.sleep(0.01)

    try:
        run(scenario())
    finally:
        cluster.nodes[0].send_signal(signal.SIGCONT)


def test_a_silent_bootstrap_server_is_passed_over(rig, cluster):
    async def scenario():
        callers = []
        async with await asyncio.start_server(
            lambda _, caller: callers.append(caller), "127.0.0.1"
        ) as silent:
            port = silent.sockets[0].getsockname()[1]
            rig.config["kafka"]["bootstrap_servers"] = f"127.0.0.1:{port},{cluster.bootstrap_servers}"
            rig.config["kafka"]["session_timeout_ms"] = 3_600_000
            while not callers:  # The order is random.
                assert (await topic_of(rig)).partitions == 1
            for caller in callers:
                caller.close()

    run(scenario())


def test_bootstrap_servers_that_are_all_slow_are_waited_for(rig, cluster, monkeypatch):
    monkeypatch.setattr("streamfilter.kafka.client.cluster._SILENCE_SECONDS", 0)
    second = cluster.bootstrap_servers.replace("127.0.0.1", "localhost")
    rig.config["kafka"]["bootstrap_servers"] = f"{cluster.bootstrap_servers},{second}"
    assert run(topic_of(rig)).name == rig.states
