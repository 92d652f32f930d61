"""Writing and reading on a real broker, with requests and answers lost on the way."""

import asyncio
import random
from contextlib import suppress

import pytest
from aiokafka import errors

from streamfilter.errors import StreamfilterError
from streamfilter.kafka.client.connection import RETRIABLE, TryAgain
from streamfilter.kafka.client.fetcher import open_reader
from streamfilter.kafka.client.protocol.requests import ProduceRequest
from streamfilter.kafka.client.record_batch import RecordBatch
from streamfilter.kafka.client.transaction import Transaction, max_record_bytes, open_writer
from tests.kafka.direct import committed, run, topic_of, write


@pytest.fixture
def rig(rig):
    rig.create(rig.states, 2, {"max.message.bytes": "2000"})
    return rig


def filling_batches(count, first=0):
    return [b"%1200d" % number for number in range(first, first + count)]


def intercept(writer, handle):
    """`handle(request, send)` stands between the writer and the broker."""
    producer = writer._producer
    send = producer._send
    producer._send = lambda node, request, lane: handle(request, lambda: send(node, request, lane))


@pytest.mark.parametrize("seed", range(4))
def test_records_are_committed_once_and_in_order_whatever_is_lost(rig, seed):
    rng, sent, losses = random.Random(seed), [[], []], set()

    async def lossy(request, send):
        loss = rng.choices([None, "request", "answer"], [6, 1, 1])[0]
        answer = None if loss == "request" else await send()
        if loss:
            losses.add(loss)
            raise errors.KafkaConnectionError
        return answer

    async def scenario():
        topic = await topic_of(rig)
        async with open_writer(rig.settings, 0) as writer:
            for number in range(6):
                transaction = Transaction()
                for partition, own in enumerate(sent):
                    values = filling_batches(rng.randrange(1, 12), len(own))
                    transaction.add(topic, partition, values=values, keys=[None] * len(values))
                    own += values
                transaction.group_offsets = {(rig.states, 0): number, (rig.states, 1): 2 * number}
                await writer.commit(transaction)
                if number == 0:
                    intercept(writer, lossy)

    run(scenario())
    assert [committed(rig, 0), committed(rig, 1)] == sent and losses == {"request", "answer"}
    assert rig.group_offsets(rig.states) == [5, 10]


def test_a_first_batch_that_is_overtaken_is_never_committed_out_of_order(rig):
    """A broker takes any sequence number from a producer that it does not know yet."""
    values, lost, done = filling_batches(3), [], []

    async def lose_the_first_batch(request, send):
        if isinstance(request, ProduceRequest) and not lost:
            lost.append(request)
            raise errors.NodeNotReadyError
        return await send()

    async def scenario():
        async with open_writer(rig.settings, 0) as writer:
            intercept(writer, lose_the_first_batch)
            with suppress(errors.OutOfOrderSequenceNumber):
                await write(rig, writer, *values)
                done.extend(values)
        async with open_writer(rig.settings, 0) as writer:
            await write(rig, writer, b"next")

    run(scenario())
    assert lost and committed(rig) == [*done, b"next"]


def test_several_batches_are_under_way_but_no_more_than_a_broker_remembers(rig):
    under_way, most = set(), []

    async def count(request, send):
        under_way.add(request)
        most.append(len(under_way))
        answer = await send()
        under_way.remove(request)
        return answer

    async def scenario():
        async with open_writer(rig.settings, 0) as writer:
            intercept(writer, count)
            await write(rig, writer, *filling_batches(20))

    run(scenario())
    assert 1 < max(most) <= 5 and committed(rig) == filling_batches(20)


def test_a_refused_send_fails_the_commit_and_every_later_one(rig, monkeypatch):
    sound = RecordBatch.encode

    def damaged(*arguments):
        return [b"".join(sound(*arguments)).replace(b"lost", b"LOST")]

    async def scenario():
        async with open_writer(rig.settings, 0) as writer:
            with monkeypatch.context() as patch, pytest.raises(errors.CorruptRecordException):
                patch.setattr(RecordBatch, "encode", damaged)
                await write(rig, writer, *filling_batches(2), b"lost")
            with pytest.raises(TryAgain):
                await write(rig, writer, b"would commit the part that was taken")
        async with open_writer(rig.settings, 0) as writer:
            await write(rig, writer, b"kept")

    run(scenario())
    assert committed(rig) == [b"kept"]


def test_a_transaction_waits_only_briefly_for_the_last_ones_markers(rig, monkeypatch):
    pauses, sleep = [], asyncio.sleep

    async def noted(seconds):
        pauses.append(seconds)
        await sleep(seconds)

    async def busy_once(request, send):
        if not pauses:
            monkeypatch.setattr(asyncio, "sleep", noted)
            raise errors.ConcurrentTransactions
        return await send()

    async def scenario():
        async with open_writer(rig.settings, 0) as writer:
            intercept(writer, busy_once)
            await write(rig, writer, b"value")

    run(scenario())
    assert pauses[0] <= 0.002 and committed(rig) == [b"value"]


def test_a_new_writer_fences_the_last(rig):
    async def scenario():
        async with open_writer(rig.settings, 0) as old, open_writer(rig.settings, 0) as new:
            for failure in (errors.ProducerFenced, RETRIABLE):
                with pytest.raises(failure):
                    await write(rig, old, b"stale")
            await write(rig, new, b"fresh")

    run(scenario())
    assert committed(rig) == [b"fresh"]


def test_sequence_numbers_wrap_as_the_broker_expects(rig):
    async def scenario():
        async with open_writer(rig.settings, 0) as writer:
            writer._producer._sequences[rig.states, 0] = 2**31 - 3
            for values in ([b"a", b"b"], [b"c", b"d"], [b"e"]):
                await write(rig, writer, *values)

    run(scenario())
    assert committed(rig) == [b"a", b"b", b"c", b"d", b"e"]


def test_batches_fill_up_to_the_topics_limit_and_no_further(rig):
    async def scenario():
        largest = max_record_bytes(await topic_of(rig)) - len(b"key")
        values = [b"x" * size for size in [*range(0, largest, 37), largest]]
        async with open_writer(rig.settings, 0) as writer:
            await write(rig, writer, *values)
            with pytest.raises(StreamfilterError, match=r"raise its max\.message\.bytes"):
                await write(rig, writer, b"x" * 2000)
        return values

    assert run(scenario()) == committed(rig)


@pytest.mark.parametrize("seed", range(3))
def test_reading_ahead_keeps_its_place_through_seeks_and_cancellations(rig, monkeypatch, seed):
    monkeypatch.setattr("streamfilter.kafka.client.fetch_loop._PARTITION_BYTES", 3000)
    rng, values = random.Random(seed), filling_batches(60)

    async def scenario():
        async with open_writer(rig.settings, 0) as writer:
            await write(rig, writer, *values)
        async with open_reader(rig.settings, await topic_of(rig), 0) as reader:
            place = 0
            while place < len(values):
                if rng.random() < 0.1:
                    reader.seek(place := max(place - rng.randrange(4), 0))
                with suppress(TimeoutError):
                    async with asyncio.timeout(rng.choice([0, 0.001, None])):
                        records = await reader.peek(rng.randrange(1, 4), wait=0.1)
                    assert [record.value for record in records] == values[place : place + len(records)]
                    reader.consume(len(records))
                    place += len(records)
                assert place == min(reader.position, len(values))

    run(scenario())
