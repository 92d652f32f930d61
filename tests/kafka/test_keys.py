"""One stream on several partitions: detected, or put right by the repartition step."""

import json
import random

import pytest

from tests.kafka.rig import assert_same, by_stream, readings, wait_for

pytestmark = pytest.mark.usefixtures("forked_workers")

EPOCH_MS = 1_700_000_000_000


def scatter(rig, count, partitions):
    """Unkeyed, at random, and with a hundred records to each millisecond, as a fast producer sends them."""
    for reading in readings(count, start=len(rig.sent)):
        partition = random.Random(reading["t"]).randrange(partitions)
        rig.produce(json.dumps(reading), partition=partition, timestamp=EPOCH_MS + len(rig.sent) // 100)
        rig.sent.append(reading)
    rig.flush()


def test_a_feed_that_loses_its_keys_stops_the_worker_and_the_remedy_carries_on_from_there(rig):
    rig.create(rig.input, 3)
    rig.send(readings(60))
    worker = rig.start()
    rig.catch_up()
    strays = [reading for reading in readings(30, start=60) if reading["stream"] not in ("s2", "s5")]
    (together := rig.transactional_producer()).begin_transaction()
    for stray in strays:
        together.produce(rig.input, json.dumps(stray), partition=2)
    together.commit_transaction()
    error = worker.error()
    assert "'s0' is on partitions 0 and 2" in error and "kafka.repartition = true" in error
    assert len(rig.posteriors()) == 60 and not rig.tail(rig.dead_letters).to_end()

    rig.sent += strays
    rig.config["kafka"]["repartition"] = True
    rig.start()
    rig.finish()
    scatter(rig, 600, 3)
    rig.start()
    rig.finish()

    rig.config["kafka"]["repartition"] = False
    assert "Put back kafka.input_topic and kafka.repartition" in rig.start().error()


def test_a_stream_split_between_two_workers_never_gets_two_filters(rig):
    rig.create(rig.input, 2)
    workers = [rig.start(), rig.start()]
    wait_for(lambda: all(len(worker.partitions or ()) == 1 for worker in workers), rig.logs)
    for number, reading in enumerate(readings(20, streams=1)):
        rig.produce(json.dumps(reading), partition=number % 2)
    rig.flush()
    for worker in workers:
        assert "'s0' is on partitions 0 and 1" in worker.error()
    assert len({record.partition() for record in rig.tail(rig.output).to_end()}) <= 1


def test_repartitioning_restores_the_order_of_a_backlog_exactly_once(rig):
    rig.config["kafka"]["repartition"] = True
    rig.create(rig.input, 3)
    scatter(rig, 60_000, 3)
    for _ in range(2):
        worker = rig.start()
        worker.wait_for_log("repartitioning")
        copies = f"{rig.name}-repartition"
        rig.wait_for_records(copies, min(len(rig.tail(copies).poll()) + 1, len(rig.sent)))
        worker.kill()
    rig.start()
    rig.finish()
    assert sum(rig.group_offsets()) == len(rig.sent)


def test_repartitioning_keeps_timestamps_and_origins_splits_packs_and_follows_new_partitions(rig):
    rig.config["kafka"]["repartition"] = True
    rig.create(rig.input, 2)
    pack = list(readings(6))
    rig.produce(json.dumps([*pack, "not a reading"]), partition=0)
    rig.produce(b'{"y": [1, 2, 3]}', key="untimed", partition=1, timestamp=EPOCH_MS)
    rig.produce(b"garbage", key="k", partition=1, headers=[("trace", b"7")])
    rig.flush()
    worker = rig.start()
    rig.wait_for_records(rig.output, 7)
    rig.grow(rig.input, 3)
    later = next(readings(1, start=6))
    rig.produce(json.dumps(later), partition=2)
    rig.flush()
    rig.wait_for_records(rig.output, 8)
    rig.wait_for_records(rig.dead_letters, 2)
    worker.stop()

    untimed = {"stream": "untimed", "t": EPOCH_MS / 1000, "y": [1, 2, 3]}
    assert_same(rig.posteriors(), rig.replay([*pack, untimed, later]))
    assert len(by_stream(rig.posteriors())) == 7
    assert {record.partition() for record in rig.tail(rig.output).records} == {0, 1}
    letters = {letter.key(): dict(letter.headers()) for letter in rig.tail(rig.dead_letters).to_end()}
    assert len(rig.tail(rig.dead_letters).records) == 2
    origin = {
        "trace": b"7",
        "origin_topic": rig.input.encode(),
        "origin_partition": b"1",
        "origin_offset": b"1",
    }
    assert origin.items() <= letters[b"k"].items()


def test_a_record_too_large_to_repartition_is_dead_lettered_and_counted(rig):
    rig.config["kafka"]["repartition"] = True
    rig.create(rig.input)
    rig.create(f"{rig.name}-repartition", configs={"max.message.bytes": "2000"})
    rig.produce(large := json.dumps({"y": [1, 2, 3], "padding": "x" * 3000}).encode(), key="large")
    rig.send(readings(10))
    worker = rig.start()
    wait_for(lambda: 'reason="too_large"} 1.0' in worker.get("/metrics"), "the dead letter to be counted")
    rig.finish()
    assert [letter.value() for letter in rig.tail(rig.dead_letters).to_end()] == [large]
