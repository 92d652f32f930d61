"""No record or device stops the others."""

import json
import time

import pytest

from streamfilter.kafka.client.partitioners import PARTITIONERS
from tests.kafka.rig import by_stream, readings, wait_for

pytestmark = pytest.mark.usefixtures("forked_workers")


def reasons(rig, count):
    return {
        dict(letter.headers())["reason"].decode() for letter in rig.wait_for_records(rig.dead_letters, count)
    }


@pytest.mark.parametrize("backlog", [False, True], ids=["live", "in a backlog"])
def test_a_record_sent_with_another_partitioner_is_a_dead_letter(rig, backlog):
    def send(count):
        for reading in readings(count, streams=30, start=len(rig.sent)):
            rig.produce(json.dumps(reading), key=reading["stream"])
            rig.sent.append(reading)
        rig.flush()

    def home(name, partitioner):
        return PARTITIONERS[partitioner](name.encode()) % 3

    rig.create(rig.input, 3)
    if not backlog:
        workers = [rig.start(), rig.start()]
        send(300)
        rig.catch_up()
    name = next(f"s{n}" for n in range(30) if home(f"s{n}", "murmur2") < home(f"s{n}", "crc32"))
    rig.produce(b'{"y": [1, 2, 3]}', key=name, partition=home(name, "murmur2"))
    send(300)
    workers = [rig.start()] if backlog else workers
    assert reasons(rig, 1) == {"wrong_partition"}
    send(300)
    rig.finish()
    (letter,) = rig.tail(rig.dead_letters).to_end()
    assert f"its filter is on {home(name, 'crc32')}".encode() in dict(letter.headers())["detail"]
    assert all(worker.process.poll() == 0 for worker in workers)


@pytest.mark.parametrize("repartition", [False, True])
def test_one_device_may_send_any_number_of_unusable_records(rig, repartition):
    rig.config["kafka"]["repartition"] = repartition
    rig.config["models"]["greenhouse"] |= {"interval": 6, "late_tolerance": 0}
    rig.create(rig.input, 2)
    rig.sent += readings(60, start=10**5)
    for reading in rig.sent:  # As a live feed stamps them, which shows that the old ones come in a rush.
        stream, stamp = reading["stream"], int(1000 * (time.time() + reading["t"] - 10**5 - 60))
        rig.produce(json.dumps(reading), key=stream, partition=int(stream[1:]) % 2, timestamp=stamp)
    rig.flush()
    worker = rig.start()
    rig.catch_up()
    for number in range(6000):
        rig.produce(json.dumps({"t": number, "y": [1, 2, 3]}), key="s0", partition=0)
    for _ in range(6000):
        rig.produce(b"\xff\xfe", key="s1", partition=1)
    for _ in range(6000):
        rig.produce(json.dumps({"t": 1, "y": [1, 2]}), key="s0", partition=1)
    rig.send(readings(60, start=10**5 + 60))
    assert reasons(rig, 18_000) >= {"too_late", "malformed"}
    rig.finish()
    assert worker.process.poll() == 0


def test_a_stream_does_not_expire_while_its_readings_wait_behind_an_open_transaction(rig):
    def send():
        rig.produce(b'{"y": [1, 2, 3]}', key="s")
        rig.flush()

    rig.config["models"]["greenhouse"]["expire_after"] = 4
    rig.create(rig.input)
    other, worker = rig.transactional_producer(), rig.start()
    worker.wait_for_log("restored")
    other.begin_transaction()
    send()
    other.produce(rig.input, b"never committed")
    other.flush()
    for _ in range(14):
        send()
        time.sleep(0.5)
    wait_for(lambda: 'partition="0"} 15.0' in worker.get("/metrics"), "the lag to count what is held back")
    other.abort_transaction()
    rig.wait_for_records(rig.output, 15)
    assert [posterior["step"] for posterior in by_stream(rig.posteriors())["s"]] == list(range(1, 16))
