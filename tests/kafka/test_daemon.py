"""`streamfilter run` from the outside, on a real broker, read and written by another client library."""

import json
import socket

import msgpack
import pytest
from confluent_kafka import Consumer, TopicPartition

from tests.kafka.rig import Rig, readings, wait_for


def headers_of(record):
    return {name: value.decode() for name, value in record.headers()}


def test_creates_its_topics_starts_at_the_earliest_offset_and_drains(rig):
    rig.create(rig.input, 3)
    rig.send(readings(3000))
    worker = rig.start("--log-format", "json")
    rig.catch_up()
    worker.wait_for_log("restored", times=3)
    worker.get("/readyz")
    worker.get("/healthz")
    counted = 'streamfilter_readings_total{model="greenhouse"} 3000'
    wait_for(lambda: counted in worker.get("/metrics"), counted)
    rig.finish()

    assert all(json.loads(line)["level"] in ("info", "warning") for line in worker.log.splitlines())
    assert all(r.key().decode() == json.loads(r.value())["stream"] for r in rig.tail(rig.output).records)
    assert rig.group_offsets() == [1000, 1000, 1000]
    assert rig.partitions_of(rig.states) == 3
    assert rig.configs_of(rig.states)["cleanup.policy"] == "compact"
    stored = {r.partition(): r.value() for r in rig.tail(rig.states).to_end() if r.key() == b"\xffposition"}
    position = json.loads(stored[0])
    assert position.pop("epoch") >= 0
    assert position | {"topic_id": ""} == {
        "format": 1,
        "topic": rig.input,
        "topic_id": "",
        "offset": 1000,
        "streams": 2,
        "window": [1000, 0],
        "built_from": {"revision": 0, "settings": {}},
    }


def test_kill_and_sigterm_under_load_lose_and_repeat_nothing(rig):
    rig.create(rig.input, 4)
    for end in ("kill", "stop", "kill"):
        before = len(rig.sent)
        rig.send(readings(40_000, streams=40, start=before))
        worker = rig.start()
        rig.wait_for_records(rig.output, before + 1)
        getattr(worker, end)()
    rig.send(readings(40, streams=40, start=len(rig.sent)))
    rig.start()
    rig.finish()


def test_state_follows_the_partitions_from_one_worker_to_two_and_back(rig):
    def feed_until(condition):
        wait_for(lambda: rig.send(readings(100, streams=20, start=len(rig.sent))) or condition(), rig.logs)
        rig.send(readings(500, streams=20, start=len(rig.sent)))
        rig.catch_up()

    rig.create(rig.input, 4)
    first = rig.start()
    feed_until(lambda: first.partitions == [0, 1, 2, 3])
    second = rig.start()
    feed_until(lambda: len(first.partitions) == len(second.partitions or ()) == 2)
    for partition in first.partitions:
        assert first.log.count(f"partition {partition}: restored") == 1, "a kept partition stays warm"
    first.stop()
    feed_until(lambda: second.partitions == [0, 1, 2, 3])
    rig.finish()


def test_messagepack_in_and_out(rig):
    rig.config |= {"input": {"format": "msgpack"}, "output": {"format": "msgpack"}}
    rig.create(rig.input, 2)
    rig.send(readings(500), encode=msgpack.packb)
    rig.start()
    rig.finish(decode=msgpack.unpackb)


def test_reads_every_codec_and_only_committed_input(rig):
    rig.create(rig.input)
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        rig.alter(rig.input, {"compression.type": codec})
        rig.send(readings(200, start=len(rig.sent)))
    other = rig.transactional_producer()
    for committed in (False, True, False):
        other.begin_transaction()
        batch = list(readings(30, start=len(rig.sent)))
        for reading in batch:
            other.produce(rig.input, json.dumps(reading))
        other.flush()
        other.commit_transaction() if committed else other.abort_transaction()
        rig.sent += batch if committed else []
    rig.start()
    wait_for(lambda: rig.group_offsets() == [800 + 3 * 31], "the offset to pass the last marker")
    rig.finish()


def test_dead_letters_keep_the_record_and_say_why_and_whence(rig):
    rig.config["models"]["greenhouse"]["streams"] = ["s*"]
    rig.create(rig.input, 2)
    bad = [
        (b"s1", b"\xff\x00garbage"),
        (b"s1", b""),
        (None, None),
        (b"s1", b'{"y": [1, 2]}'),
        (b"s1", b'{"y": [1, 2, 1e999]}'),
        (b"s1", b'{"y": [1e308, -1e308, 1e308]}'),
        (b"unmatched", b'{"y": [1, 2, 3]}'),
    ]
    rig.send(readings(60))
    for key, value in bad:
        rig.produce(value, key=key, partition=1, headers=[("trace", b"7")], timestamp=1_700_000_000_000)
    rig.send(readings(60, start=60))
    rig.start()
    rig.finish()

    letters = rig.tail(rig.dead_letters).to_end()
    assert [(letter.key(), letter.value()) for letter in letters] == bad
    for offset, letter in enumerate(letters, start=30):
        headers = headers_of(letter)
        assert headers.pop("reason") and headers.pop("detail")
        assert headers == {
            "trace": "7",
            "origin_topic": rig.input,
            "origin_partition": "1",
            "origin_offset": str(offset),
            "origin_timestamp": "1700000000000",
        }
    assert len({headers_of(letter)["reason"] for letter in letters}) >= 5


def test_neither_an_oversized_record_nor_an_oversized_posterior_wedges_a_partition(rig):
    wide = {**rig.config["models"]["greenhouse"], "streams": ["wide"], "sensors": 200}
    rig.config["models"] = {"wide": wide, **rig.config["models"]}
    rig.create(rig.input, configs={"compression.type": "zstd", "max.message.bytes": "4000000"})
    rig.create(rig.output, configs={"max.message.bytes": "3000"})
    rig.create(rig.dead_letters, configs={"max.message.bytes": "1000000"})
    whole, huge, wide_reading = b"x" * 900_000, b"y" * 3_000_000, json.dumps({"y": [1.1] * 200}).encode()
    for value in (whole, huge, wide_reading):
        rig.produce(value, key="wide")
    rig.send(readings(100))
    rig.start()
    rig.finish()

    first, second, third = rig.tail(rig.dead_letters).to_end()
    assert (first.value(), headers_of(first)["reason"]) == (whole, "too_large")
    assert "truncated" not in headers_of(first)
    assert huge.startswith(second.value()) and len(second.value()) > 990_000
    assert (second.key(), headers_of(second)["truncated"]) == (b"wide", "true")
    assert (third.value(), headers_of(third)["reason"]) == (wide_reading, "posterior_too_large")


def test_a_group_whose_offsets_an_operator_has_set_starts_there(rig):
    rig.create(rig.input)
    rig.send(readings(100))
    rig.group_offsets()  # Waits for the coordinator.
    operator = Consumer({**rig.client_options, "group.id": rig.name})
    operator.commit(offsets=[TopicPartition(rig.input, 0, 40)], asynchronous=False)
    operator.close()
    del rig.sent[:40]
    rig.start()
    rig.finish()


def test_says_when_the_input_topic_is_absent_and_waits_for_it(rig):
    rig.config["kafka"]["startup_timeout_ms"] = 3000
    assert f"the input topic '{rig.input}' does not exist; create it" in rig.start().error()
    assert not rig.partitions_of(rig.input) and not rig.partitions_of(rig.states)

    del rig.config["kafka"]["startup_timeout_ms"]
    rig.start().wait_for_log("does not exist; waiting")
    rig.create(rig.input)
    rig.send(readings(10))
    rig.finish()


@pytest.mark.parametrize("listening", [False, True], ids=["refusing", "silent"])
def test_says_when_the_broker_is_absent(tmp_path, listening):
    with socket.socket() as nobody:
        nobody.bind(("127.0.0.1", 0))
        if listening:
            nobody.listen()
        address = f"127.0.0.1:{nobody.getsockname()[1]}"
        with Rig(address, tmp_path) as rig:
            rig.config["kafka"]["startup_timeout_ms"] = 500
            assert f"cannot reach a Kafka broker at {address}" in rig.start().error()


@pytest.mark.parametrize(
    ("setting", "value"), [("session_timeout_ms", 500), ("transaction_timeout_ms", 100_000_000)]
)
def test_names_a_timeout_that_the_broker_refuses(rig, setting, value):
    rig.create(rig.input)
    rig.config["kafka"][setting] = value
    assert f"kafka.{setting} is" in rig.start().error(code=2)
