"""What keeps a runaway input from draining the topic or filling the memory."""

import json
import re
import signal
import time
from pathlib import Path

import pytest

from tests.kafka.rig import by_stream, readings, wait_for

pytestmark = pytest.mark.usefixtures("forked_workers")


def test_the_stream_limit_holds_for_the_worker_as_a_whole(rig):
    rig.config["limits"] = {"streams": 5}
    rig.create(rig.input, 3)
    rig.send(readings(90, streams=9))
    worker = rig.start()
    letters = rig.wait_for_records(rig.dead_letters, 40)
    rig.wait_for_records(rig.output, 50)
    worker.stop()
    assert [len(own) for own in by_stream(rig.posteriors()).values()] == [10] * 5
    assert all(b"limits.streams" in dict(letter.headers())["detail"] for letter in letters)


def test_a_bad_deploy_stops_and_restarting_it_drains_nothing_more(rig):
    rig.config["limits"] = {"dead_letter_window": 1000}
    rig.config["models"]["greenhouse"]["sensors"] = 4
    rig.create(rig.input)
    rig.send(readings(300))
    worker = rig.start()
    rig.wait_for_records(rig.dead_letters, 300)
    rig.send(readings(5000, start=300))
    error = worker.error()
    assert "limits.dead_letter_share" in error and "Correct the config" in error
    assert "limits.dead_letter_share" in rig.start().error()
    lettered = len(rig.tail(rig.dead_letters).to_end())
    assert lettered <= 500

    rig.config["models"]["greenhouse"]["sensors"] = 3
    del rig.sent[:lettered]
    rig.start()
    rig.finish()


def test_an_idle_stream_expires_and_may_come_back_on_another_partition(rig):
    rig.config["models"]["greenhouse"]["expire_after"] = 3600
    rig.create(rig.input, 2)
    for stream, age in (("idle", 7200), ("live", 0)):
        rig.produce(b'{"y": [1, 2, 3]}', key=stream, partition=0, timestamp=int(1000 * (time.time() - age)))
    rig.flush()
    worker = rig.start()
    claims = rig.tail(f"{rig.name}-claims")
    wait_for(lambda: (b"0:idle", None) in [(r.key(), r.value()) for r in claims.poll()], rig.logs)
    assert [r.key() for r in rig.tail(rig.states).to_end() if r.value() is None] == [b"idle"]
    rig.produce(b'{"y": [1, 2, 3]}', key="idle", partition=1)
    rig.produce(b'{"y": [1, 2, 3]}', key="live", partition=0)
    rig.flush()
    rig.wait_for_records(rig.output, 4)
    worker.stop()
    steps = {stream: [p["step"] for p in own] for stream, own in by_stream(rig.posteriors()).items()}
    assert steps == {"idle": [1, 1], "live": [1, 2]}


def test_a_stream_whose_readings_wait_for_the_router_does_not_expire(rig):
    rig.config["models"]["greenhouse"]["expire_after"] = 3600
    rig.config["kafka"]["repartition"] = True
    rig.create(rig.input)
    for count, age in enumerate([9000, 8000], start=1):
        rig.produce(b'{"y": [1, 2, 3]}', key="s", timestamp=int(1000 * (time.time() - age)))
        rig.flush()
        worker = rig.start()
        rig.wait_for_records(rig.output, count)
        worker.stop()
    assert [posterior["step"] for posterior in rig.posteriors()] == [1, 2]


@pytest.mark.parametrize("repartition", [False, True])
def test_a_devices_wrong_clock_in_the_kafka_timestamp_expires_nothing(rig, repartition):
    def send(**errors):
        for stream, error in errors.items():
            rig.produce(b'{"y": [1, 2, 3]}', key=stream, timestamp=int(1000 * (time.time() + error)))
            rig.sent.append(stream)
        rig.flush()
        rig.catch_up()

    def let_the_daemon_look_at_its_clock():
        """It has, once it finds a new stream silent."""
        send(**{(name := f"quiet{len(rig.sent)}"): 0})
        wait_for(lambda: name.encode() in [event.key() for event in rig.tail(events).poll()], rig.logs)

    model = rig.config["models"].pop("greenhouse") | {"expire_after": 600}
    rig.config["models"] = {"quiet": model | {"streams": "quiet*", "silent_after": 1}, "others": model}
    rig.config["kafka"] |= {"repartition": repartition, "events_topic": (events := f"{rig.name}-events")}
    rig.create(rig.input)
    rig.start()
    let_the_daemon_look_at_its_clock()
    for error in (0, 3000, 0):
        send(leaps=error, stuck=1 - time.time())
        let_the_daemon_look_at_its_clock()
    steps = {stream: [p["step"] for p in own] for stream, own in by_stream(rig.posteriors()).items()}
    assert steps["leaps"] == steps["stuck"] == [1, 2, 3]


def test_a_sensors_clock_stays_out_of_the_record_timestamp(rig):
    rig.create(rig.input)
    rig.send([{"stream": "s0", "t": 4_070_908_800.0, "y": [1, 2, 3]}])
    rig.start()
    rig.finish()
    assert rig.tail(rig.output).records[0].timestamp()[1] <= 1000 * time.time()


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="reads memory from /proc")
def test_memory_stays_flat_under_a_backlog_and_a_slow_broker(rig):
    def peak_megabytes():
        status = Path(f"/proc/{worker.process.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) / 1024

    def work_off(count):
        worker.process.send_signal(signal.SIGSTOP)
        value = json.dumps({"y": [20.5] * 16, "padding": "x" * 500})
        for number in range(count):
            rig.produce(value, key=f"s{number % 100}")
        rig.flush()
        worker.process.send_signal(signal.SIGCONT)

    rig.config["models"]["greenhouse"]["sensors"] = 16
    rig.config["kafka"]["session_timeout_ms"] = 60_000
    rig.create(rig.input)
    worker = rig.start(mutation="slow-commits")
    worker.wait_for_log("restored")
    work_off(30_000)
    wait_for(lambda: rig.group_offsets() == [30_000], rig.logs)
    before = peak_megabytes()
    work_off(200_000)  # 130 MB in, and 400 MB out
    wait_for(lambda: rig.group_offsets() == [230_000], rig.logs)
    assert peak_megabytes() - before < 40
    worker.stop()
    for topic in (rig.input, rig.output):
        rig.delete(topic)
