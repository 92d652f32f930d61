"""Alarms on the events topic, and the Kafka timestamp as evidence of a device's clock."""

import json
import random
import signal
import time

import pytest

from streamfilter.config import load_config
from streamfilter.engine import Engine
from streamfilter.kafka.catch_up import CatchUp
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.reading import Message
from tests.kafka.rig import assert_same, wait_for
from tests.kafka.test_keys import EPOCH_MS

pytestmark = pytest.mark.usefixtures("forked_workers")
both_ways = pytest.mark.parametrize("repartition", [False, True], ids=["keyed", "repartitioned"])


@pytest.fixture
def events(rig, repartition):
    """Configures the events topic, and gives a function that reads what is committed there."""
    topic = f"{rig.name}-events"
    rig.config["kafka"] |= {"events_topic": topic, "repartition": repartition}
    rig.create(rig.input, 2)

    def committed():
        records = rig.tail(topic).to_end()
        found = [json.loads(record.value()) for record in records]
        assert [record.key().decode() for record in records] == [event["stream"] for event in found]
        return found

    return committed


def send(rig, messages):
    """Keyed by stream or, for repartitioning, anyhow."""
    for value, key, timestamp, *_ in messages:
        anyhow = rig.config["kafka"]["repartition"]
        rig.produce(value, key=key, timestamp=timestamp, partition=(timestamp if anyhow else key[-1]) % 2)
    rig.flush()


def undisturbed(rig, messages):
    """The posteriors and the events, from the engine alone."""
    config = load_config(rig.write_config())
    engine = Engine(config)
    result = engine.process(Decoder(config).decode(messages))
    return (list(map(json.loads, own)) for own in (result.values, engine.encode_events(result.events)[1]))


@both_ways
def test_an_event_is_committed_with_its_reading_or_not_at_all(rig, events):
    def message(number):
        step, noise = number // 3, random.Random(number)
        y = [round(20 + noise.gauss(0, 0.5), 3) for _ in range(3)]
        y[number % 3] = 900 if step % 100 in range(50, 60) else y[number % 3]
        return Message(json.dumps({"t": step, "y": y}).encode(), b"s%d" % (number % 3), EPOCH_MS + number)

    rig.config["models"]["greenhouse"] |= {"robust": True, "range": [0, 100], "silent_after": 3600}
    messages = list(map(message, range(900)))
    posteriors, expected = undisturbed(rig, messages)
    assert [event["event"] for event in expected].count("raised") >= 9
    for start, fault in zip(
        range(0, 900, 300), ("kill before the commit", "kill after the commit", ""), strict=True
    ):
        send(rig, messages[start : start + 300])
        if fault:
            (rig.folder / "newcomer").write_text(fault)
        worker = rig.start()
        if fault:
            worker.ended(-signal.SIGKILL)
    rig.wait_for_records(rig.output, 900)
    worker.stop()
    assert_same(rig.posteriors(), posteriors)
    assert_same(events(), expected)


@both_ways
def test_silence_is_raised_once_by_the_daemons_clock_whatever_the_records_say(rig, events):
    def report(*streams):
        nonlocal sent
        for stream in streams:
            sent += 1
            send(rig, [Message(b'{"y": [1, 2, 3]}', stream, EPOCH_MS + 1001 * sent)])

    def of_the_quiet_one():
        return [(event["event"], event["reason"]) for event in events() if event["stream"] == "quiet0"]

    def raised_while_another_goes_on():
        report(b"busy0")
        return of_the_quiet_one()

    model, sent = rig.config["models"].pop("greenhouse"), 0
    rig.config["models"] = {"quiet": model | {"streams": "quiet*", "silent_after": 1}}
    rig.config["models"]["busy"] = model | {"silent_after": 3600}
    report(b"quiet0", b"busy0")
    worker = rig.start()
    wait_for(raised_while_another_goes_on, rig.logs)
    worker.stop()

    # The next worker finds another stream silent with no traffic at all, and leaves the first as it is.
    report(b"quiet2")
    worker = rig.start()
    wait_for(lambda: any(event["stream"] == "quiet2" for event in events()), rig.logs)
    assert 'stream="quiet0"' in "".join(
        line for line in worker.get("/metrics").splitlines() if "_alarm{" in line
    )
    assert of_the_quiet_one() == [("raised", "silent")]
    report(b"quiet0")
    wait_for(lambda: ("cleared", "silent") in of_the_quiet_one(), rig.logs)
    assert not any(event["stream"] == "busy0" for event in events())


@both_ways
def test_a_stream_whose_readings_wait_unread_is_not_silent(rig, events):
    def report():
        rig.produce(b'{"y": [1, 2, 3]}', key="s", partition=0)
        rig.flush()

    rig.config["models"]["greenhouse"]["silent_after"] = 3
    other, worker = rig.transactional_producer(), rig.start()
    worker.wait_for_log("restored", 2)
    other.begin_transaction()
    report()
    other.produce(rig.input, b"never committed", partition=0)
    other.flush()
    rig.wait_for_records(rig.output, 1)
    for _ in range(16):
        report()
        time.sleep(0.5)
    assert not events()
    other.abort_transaction()
    rig.wait_for_records(rig.output, 17)
    wait_for(events, rig.logs)
    assert [(event["reason"], event["step"]) for event in events()] == [("silent", 17)]


@both_ways
def test_the_kafka_timestamp_reaches_the_engine(rig, events):
    def message(step):
        t = EPOCH_MS / 1000 + step + 86_400 * (step >= 100)
        return Message(json.dumps({"t": t, "y": [1, 2, 3]}).encode(), b"s0", EPOCH_MS + 1001 * step)

    rig.config["models"]["greenhouse"] |= {"interval": 1, "silent_after": 3600}
    messages = list(map(message, range(200)))
    posteriors, expected = undisturbed(rig, messages)
    assert "clock" in [event["reason"] for event in expected]
    assert posteriors != next(undisturbed(rig, [one._replace(timestamp=None) for one in messages]))
    send(rig, messages)
    worker = rig.start()
    rig.wait_for_records(rig.output, len(posteriors))
    worker.stop()
    assert_same(rig.posteriors(), posteriors)
    assert events() == expected


@pytest.mark.parametrize("seed", range(20))
def test_catching_up_never_passes_an_unread_record_and_keeps_moving_under_steady_traffic(seed):
    chance, catch_up = random.Random(seed), CatchUp()
    written, position = [], 0
    for now in range(1, 200):
        written += [now] * chance.randint(1, 5)
        position = max(position, len(written) - chance.randint(1, 20))
        catch_up.advance(position, len(written), now)
        assert now - 45 < catch_up.time < written[position]
