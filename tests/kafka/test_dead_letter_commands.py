"""`streamfilter dead-letters`, beside a running daemon."""

import base64
import json
import time
from datetime import UTC, datetime

import pytest

from streamfilter.kafka.client.producer import Producer
from streamfilter.kafka.client.transaction import Writer
from tests.files.commands import call, start
from tests.kafka.rig import assert_same, readings

pytestmark = pytest.mark.usefixtures("forked_workers")


def command(rig, *arguments):
    return call("dead-letters", *arguments, "-c", rig.write_config())


def running(rig, partitions=3):
    rig.create(rig.input, partitions)
    rig.send(readings(12))
    worker = rig.start()
    rig.catch_up()
    return worker


def send_astray(rig, count, **options):
    """Send the next readings of the stream s1, whose partition is 1, to partition 2."""
    strays = [reading for reading in readings(6 * count, start=12) if reading["stream"] == "s1"]
    for reading in strays:
        rig.produce(json.dumps(reading), key="s1", partition=2, **options)
    rig.flush()
    rig.wait_for_records(rig.dead_letters, count)
    return strays


def test_a_stray_goes_once_to_its_streams_partition_as_it_was(rig):
    running(rig)
    stamp, headers = int(1000 * time.time()) - 60_000, [("reason", b"our own"), ("trace", None)]
    (stray,) = send_astray(rig, 1, timestamp=stamp, headers=headers)
    listing = command(rig, "list")
    (line,) = listing.posteriors
    assert listing.err.strip() == "1 dead letter: 1 wrong_partition"
    assert (line["key"], json.loads(line["value"]), line.get("resent")) == ("s1", stray, None)
    assert line["origin"] == {"topic": rig.input, "partition": 2, "offset": 4, "timestamp": stamp}

    assert (
        f"would send 1 dead letter: 1 to {rig.input} partition 1"
        in command(rig, "resend", "--all", "--dry-run").err
    )
    assert len(rig.tail(rig.input).to_end()) == 13 and not rig.partitions_of(f"{rig.name}-resent")
    assert command(rig, "resend", "--reason", "wrong_partition").code == 0
    again = command(rig, "resend", "--all")
    assert (again.code, again.err.splitlines()) == (0, ["sent 0 dead letters", "passed over 1 sent before"])
    assert command(rig, "list").posteriors == [line | {"resent": True}]
    (copy,) = rig.tail(rig.input).to_end()[13:]
    assert (copy.partition(), copy.key(), copy.timestamp()[1], copy.headers()) == (1, b"s1", stamp, headers)
    rig.sent.append(stray)
    rig.finish()


def test_a_resend_that_fails_halfway_is_finished_by_the_next(rig, monkeypatch):
    running(rig)
    strays, commit, left = send_astray(rig, 5), Producer.commit, iter(range(2))

    async def commit_twice(self):
        if next(left, None) is None:
            raise TimeoutError
        await commit(self)

    with monkeypatch.context() as patch:
        patch.setattr(Writer, "max_bytes", 1)
        patch.setattr(Producer, "commit", commit_twice)
        assert command(rig, "resend", "--all").code == 1
    assert "sent 3 dead letters" in command(rig, "resend", "--all").err
    rig.sent += strays
    rig.finish()


@pytest.mark.parametrize("repartition", [False, True])
def test_what_cannot_be_read_is_held_back_until_it_or_the_config_is_corrected(rig, repartition):
    rig.config["kafka"]["repartition"] = repartition
    worker = running(rig)
    renamed, damaged = readings(2, start=12)
    rig.produce(json.dumps({"stream": "s0", "t": 12.0, "values": renamed["y"]}), partition=0)
    rig.produce(b"\xff\xfe{", partition=2)
    rig.flush()
    rig.wait_for_records(rig.dead_letters, 2)
    held = command(rig, "resend", "--all")
    assert held.code == 1 and "held back 2: it still cannot be read" in held.err

    (line,) = command(rig, "list", "--reason", "malformed").posteriors
    assert base64.b64decode(line["value_base64"]) == b"\xff\xfe{"
    (edited := rig.folder / "edited.jsonl").write_text(json.dumps(line | {"value": json.dumps(damaged)}))
    assert command(rig, "resend", "--file", edited).code == 0
    rig.wait_for_records(rig.output, 13)
    worker.stop()
    rig.config["input"] = {"values": "values"}
    rig.config["kafka"]["revision"] = 1
    assert "sent 1 dead letter" in command(rig, "resend", "--all").err
    rig.start()
    rig.sent += [renamed, damaged]
    rig.finish()
    assert len(rig.tail(rig.dead_letters).to_end()) == 2


def test_a_record_that_was_partly_used_is_not_sent_whole(rig):
    running(rig, partitions=2)
    own, stray = readings(2, start=12)
    rig.produce(json.dumps([own, stray]), partition=0)
    rig.flush()
    rig.wait_for_records(rig.dead_letters, 1)
    listed, file = command(rig, "list"), rig.folder / "letters.jsonl"
    file.write_text(listed.out)
    for choice in (["--all"], ["--file", file]):
        assert "held back 1: some of its readings were used" in command(rig, "resend", *choice).err
    file.write_text(json.dumps(listed.posteriors[0] | {"value": json.dumps(stray)}))
    assert f"1 to {rig.input} partition 1" in command(rig, "resend", "--file", file).err
    rig.wait_for_records(rig.output, 14)
    assert_same(rig.posteriors(), rig.replay([*rig.sent, own, stray]))


def test_letters_are_chosen_by_time_and_mistakes_send_nothing(rig):
    assert f"there is no topic '{rig.dead_letters}'" in command(rig, "list").err
    running(rig)
    send_astray(rig, 1)
    time.sleep(0.01)
    between = datetime.now(UTC).isoformat()
    assert command(rig, "list", "--since", between).posteriors == []
    rig.produce(b"another program's", topic=rig.dead_letters)
    rig.produce(b"rubbish", partition=0)
    rig.flush()
    rig.wait_for_records(rig.dead_letters, 3)
    assert [line["value"] for line in command(rig, "list", "--since", between).posteriors] == ["rubbish"]

    good, file = command(rig, "list").out, rig.folder / "letters.jsonl"
    for text, words in [
        ('{"id": "0:99"}', "holds no letter '0:99'"),
        ("{", "line 3"),
        ('{"id": "0:0"}', "twice"),
    ]:
        file.write_text(good + text)
        outcome = command(rig, "resend", "--file", file)
        assert outcome.code == 2 and words in outcome.err
    assert "say what to send" in command(rig, "resend").err
    assert "with its zone" in command(rig, "resend", "--since", "2025-03-01").err
    assert len(rig.tail(rig.input).to_end()) == 14


def test_a_reader_that_leaves_early_is_no_failure_of_kafka(rig):
    running(rig)
    for _ in range(1000):
        rig.produce(b"garbage" * 100)
    rig.flush()
    rig.wait_for_records(rig.dead_letters, 1000)
    with start("dead-letters", "list", "-c", rig.write_config()) as listing:
        assert listing.stdout.read(5) == b'{"id"'
        listing.stdout.close()
        assert (listing.stderr.read(), listing.wait()) == (b"", 0)
