"""Repartitioning by several workers, and of several topics."""

import json
import random
import time
import zlib

import pytest

from streamfilter.kafka.client.protocol.requests import NO_TOPIC_ID
from tests.kafka.rig import assert_same, readings, wait_for
from tests.kafka.test_keys import EPOCH_MS, scatter
from tests.kafka.test_state_command import export, refused, state

pytestmark = pytest.mark.usefixtures("forked_workers")


def start_copiers(rig, count):
    workers = [rig.start() for _ in range(count)]
    for worker in workers:
        worker.wait_for_log(f" of {count}\n")
    return workers


def start_together(rig, shares):
    """An open transaction on the copiers' state holds them at the start, until all are in the group."""
    blocker = rig.transactional_producer()
    blocker.begin_transaction()
    blocker.produce(f"{rig.name}-repartition-state", b"0", key="never committed")
    blocker.flush()
    workers = [rig.start() for _ in shares]
    wait_for(lambda: sorted(len(worker.partitions or ()) for worker in workers) == shares, rig.logs)
    blocker.abort_transaction()
    for worker in workers:
        worker.wait_for_log(f" of {len(shares)}\n")
    return workers


def filter_backlog(rig, shares, records):
    """Send (reading, partition, timestamp) to an unkeyed topic, and only then start the workers."""
    rig.config["kafka"]["repartition"] = True
    rig.create(rig.input, 3)
    rig.create(f"{rig.name}-repartition-state", 1, {"cleanup.policy": "compact"})
    for reading, partition, timestamp in records:
        rig.produce(json.dumps(reading), partition=partition, timestamp=timestamp)
        rig.sent.append(reading)
    rig.flush()
    start_together(rig, shares)
    output, letters = rig.tail(rig.output), rig.tail(rig.dead_letters)
    wait_for(lambda: len(output.poll()) + len(letters.poll()) >= len(rig.sent), rig.logs)
    assert not letters.to_end()


by_one_or_several = pytest.mark.parametrize("shares", [[3], [1, 1, 1]], ids=["one copier", "three"])


@by_one_or_several
@pytest.mark.parametrize("fast", [12, 1], ids=["the gateway", "one device"])
def test_a_backlog_from_a_fast_clock_is_filtered_in_order(rig, shares, fast):
    def record(number):
        t = float(start + number // 12 + 120 * (number % 12 < fast))
        reading = {"stream": f"s{number % 12}", "t": t, "y": [20 + number % 7 / 10] * 3}
        return reading, random.Random(number).randrange(3), int(1000 * t)

    rig.config["models"]["greenhouse"] |= {"interval": 1, "silent_after": 3600}
    start = int(time.time()) - 300
    filter_backlog(rig, shares, map(record, range(12 * 300)))
    assert {flag for posterior in rig.posteriors() for flag in posterior.get("flags", ())} <= {"late"}


@by_one_or_several
def test_equal_times_are_filtered_in_the_order_of_their_partitions_and_offsets(rig, shares):
    chance = random.Random(0)
    records = [
        (
            reading | {"t": float(EPOCH_MS // 1000 + number // 3000)},
            chance.randrange(3),
            EPOCH_MS + number // 3000,
        )
        for number, reading in enumerate(readings(12_000))
    ]
    filter_backlog(rig, shares, records)
    rig.sent = [reading for reading, *_ in sorted(records, key=lambda record: (record[2], record[1]))]
    rig.finish()


def test_copiers_share_a_backlog_and_it_is_filtered_in_order_whoever_dies(rig):
    rig.config["kafka"]["repartition"] = True
    rig.create(rig.input, 4)
    scatter(rig, 600, 4)
    worker = rig.start()
    rig.catch_up()
    worker.stop()

    scatter(rig, 90_000, 4)
    workers = start_together(rig, [1, 1, 2])
    for worker, done in zip(workers, (5000, 40_000), strict=False):
        rig.wait_for_records(rig.output, done)
        worker.kill()
    workers[2].wait_for_log("copier 1 of 1")
    rig.finish()
    assert sum(rig.group_offsets()) == len(rig.sent)


def test_a_copier_with_nothing_to_copy_holds_nobody_up_and_a_lone_one_needs_no_watermarks(rig):
    rig.config["kafka"]["repartition"] = True
    rig.create(rig.input, 2)
    workers = start_copiers(rig, 2)
    for _ in range(3):
        scatter(rig, 50, 1)
        rig.catch_up()
    alone = workers[1].log.count("copier 1 of 1")
    workers[0].stop()
    workers[1].wait_for_log("copier 1 of 1", alone + 1)
    for _ in range(2):
        before = len(rig.tail(f"{rig.name}-repartition").to_end())
        scatter(rig, 50, 1)
        rig.catch_up()
    assert len(rig.tail(f"{rig.name}-repartition").to_end()) == before + 50
    rig.finish()


def test_an_export_taken_while_copies_are_held_back_resumes_exactly(rig):
    rig.config["kafka"]["repartition"] = True
    rig.create(rig.input)
    copies, sent = f"{rig.name}-repartition", list(readings(4, streams=1))
    worker = rig.start()
    worker.wait_for_log("restored")
    for offset in (3, 0, 1, None, 2):
        if offset is None:
            rig.produce(None, copies, headers=[("streamfilter.watermark.1", "[1, 0.0]")])
        else:
            origin = json.dumps([0, offset, EPOCH_MS, None, rig.input, [offset, 0.0]])
            rig.produce(json.dumps(sent[offset]), copies, headers=[("streamfilter.origin.1", origin)])
    rig.flush()
    rig.wait_for_records(rig.output, 2)
    worker.stop()
    backup = export(rig)
    header = json.loads(backup.read_text().splitlines()[0])
    assert (header["format"], header["offsets"][0]["offset"], header["offsets"][0]["skip"]) == (2, 0, 2)
    state(rig, "rewind", "--to", "end", "--reset-streams")
    state(rig, "import", backup, "--from", "export")
    rig.produce(None, copies, headers=[("streamfilter.watermark.1", "[9, 0.0]")])
    rig.flush()
    rig.sent = sent
    rig.start()
    rig.finish()


def send_over(rig, topics, count):
    """Unkeyed and at random over all partitions of the topics."""
    places = [(topic, n) for topic in topics for n in range(rig.partitions_of(topic))]
    for reading in readings(count, start=len(rig.sent)):
        topic, partition = random.Random(reading["t"]).choice(places)
        rig.produce(json.dumps(reading), topic, partition=partition, timestamp=EPOCH_MS + len(rig.sent) // 10)
        rig.sent.append(reading)
    rig.flush()


def test_a_second_input_topic_with_more_partitions_joins_a_group_that_has_states(rig):
    other = f"{rig.name}-other"
    rig.create(rig.input, 2)
    rig.create(other, 3)
    rig.send(readings(60))
    rig.start()
    rig.finish()

    rig.config["kafka"]["input_topic"] = [rig.input, other]
    send_over(rig, [rig.input, other], 30_000)
    rig.produce(b"garbage", other, partition=2, timestamp=EPOCH_MS)
    rig.flush()
    worker = rig.start()
    rig.wait_for_records(rig.output, 61)
    worker.kill()
    start_copiers(rig, 2)
    letter = dict(rig.wait_for_records(rig.dead_letters, 1)[0].headers())
    rig.finish()
    assert (letter["origin_topic"], letter["origin_partition"]) == (other.encode(), b"2")
    assert sum(rig.group_offsets()) + sum(rig.group_offsets(other)) == len(rig.sent) + 1

    assert "--topic" in refused(rig, "rewind", "--to", "start", "--partition", "0", "--keep-streams")
    send_over(rig, [other], 30)
    del rig.sent[-30:]
    assert (
        f"{other} partition 2" in state(rig, "rewind", "--to", "end", "--topic", other, "--keep-streams").err
    )
    send_over(rig, [rig.input, other], 30)
    rig.start()
    rig.finish()


@pytest.mark.parametrize("feed", ["keyed", "unkeyed", "two topics"])
def test_one_message_feeds_two_streams(rig, feed):
    def message(reading):
        return json.dumps(
            {"room": reading["stream"], "t": reading["t"], "c": reading["y"], "rh": [40, 41, 42]}
        )

    other, sent = f"{rig.name}-other", list(readings(300))
    rig.create(rig.input, 3)
    rig.config["input"] = [{"stream": ["room", f"={name}"], "values": name} for name in ("c", "rh")]
    rig.config["kafka"]["repartition"] = feed != "keyed"
    expected = [reading | {"stream": reading["stream"] + "/c"} for reading in sent]
    humid = [reading | {"stream": reading["stream"] + "/rh", "y": [40, 41, 42]} for reading in sent]
    if feed == "two topics":
        rig.create(other)
        rig.config["kafka"]["input_topic"] = [rig.input, other]
        rig.config["input"][1]["topic"] = other
        humid = humid[::4]
    for number, reading in enumerate(sent):
        if feed == "keyed":
            rig.produce(message(reading), key=reading["stream"])
        elif feed == "two topics" and number % 4 == 0:
            rig.produce(message(reading), other, timestamp=EPOCH_MS + number)
        else:
            rig.produce(
                message(reading), partition=random.Random(number).randrange(3), timestamp=EPOCH_MS + number
            )
    rig.flush()
    worker = rig.start()
    rig.wait_for_records(rig.output, len(expected + humid))
    worker.stop()
    assert_same(rig.posteriors(), rig.replay(expected + humid))
    assert not rig.tail(rig.dead_letters).to_end()


def test_a_group_that_an_earlier_release_repartitioned_carries_on(rig):
    """That release names no topic or order in a copy, and copies even the records that hold no reading."""
    rig.config["kafka"]["repartition"] = True
    copies, positions = f"{rig.name}-repartition", f"{rig.name}-repartition-state"
    rig.create(rig.input, 2)
    rig.create(copies, 2)
    rig.create(positions, 1, {"cleanup.policy": "compact"})
    rig.produce(b"garbage", partition=1, timestamp=EPOCH_MS)
    rig.produce(
        b"garbage", copies, partition=1, headers=[("streamfilter.origin.1", f"[1,0,{EPOCH_MS},null]")]
    )
    for offset, reading in enumerate(readings(30)):
        rig.produce(json.dumps(reading), partition=0, timestamp=EPOCH_MS)
        home = 1 if reading["stream"] == "s0" else zlib.crc32(reading["stream"].encode()) % 2
        origin = ("streamfilter.origin.1", json.dumps([0, offset, EPOCH_MS, None]))
        rig.produce(json.dumps(reading), copies, partition=home, headers=[origin])
        rig.sent.append(reading)
    rig.produce(b"1", positions, key="s0")
    for partition, offset in enumerate((30, 1)):
        position = {"format": 1, "topic": rig.input, "topic_id": NO_TOPIC_ID, "offset": offset}
        rig.produce(json.dumps(position), positions, key=b"\xffposition:%d" % partition)
    scatter(rig, 300, 2)
    start_copiers(rig, 2)
    rig.finish()
    (letter,) = rig.tail(rig.dead_letters).to_end()
    assert dict(letter.headers())["origin_topic"] == rig.input.encode()
