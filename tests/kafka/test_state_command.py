"""The life of states in Kafka, through the daemon and `streamfilter state`."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest
from confluent_kafka import KafkaException, Producer

from streamfilter.admin import kafka_edit
from streamfilter.kafka.client.partitioners import PARTITIONERS
from tests.kafka.rig import assert_same, readings, wait_for
from tests.state.tools import Backfill, as_newer, refusal, succeed

pytestmark = pytest.mark.usefixtures("forked_workers")


def state(rig, *arguments):
    return succeed("state", *arguments, "-c", rig.write_config())


def refused(rig, *arguments, code=2):
    return refusal("state", *arguments, "-c", rig.write_config(), code=code)


def listed(rig, field):
    return {line["stream"]: line[field] for line in state(rig, "list").posteriors}


def export(rig):
    path = rig.folder / f"{rig.name}.export"
    path.write_text(state(rig, "export").out)
    return path


def run_until(rig, posteriors):
    """All the posteriors so far, after a run that brings them to this number."""
    worker = rig.start()
    rig.wait_for_records(rig.output, posteriors)
    worker.stop()
    return rig.posteriors()


def send_keyed(rig, batch, partitioner):
    """As a producer would. Returns each stream's partition."""
    producer, homes = Producer({**rig.client_options, "partitioner": partitioner}), {}
    for reading in batch:
        producer.produce(
            rig.input,
            json.dumps(reading),
            reading["stream"],
            on_delivery=lambda _, record: homes.update({record.key().decode(): record.partition()}),
        )
    assert producer.flush(60) == 0
    return homes


@pytest.fixture
def history(tmp_path):
    """The export of a backfill over the first 60 readings."""
    backfill = Backfill(tmp_path)
    assert len(backfill.replay(readings(60)).posteriors) == 60
    return backfill.export()


@pytest.mark.parametrize(("ours", "theirs"), [("murmur2",) * 2, ("crc32", "consistent"), ("fnv1a",) * 2])
def test_the_partitioners_are_those_of_real_producers(rig, ours, theirs):
    rig.create(rig.input, 7)
    homes = send_keyed(rig, ({"stream": f"gewächs/{n}" * (1 + n % 3)} for n in range(300)), theirs)
    assert {name: PARTITIONERS[ours](name.encode()) % 7 for name in homes} == homes
    assert len(homes) == 300


def test_a_backfill_goes_to_where_the_input_has_its_streams(rig, history):
    rig.create(rig.input, 3)
    rig.send(readings(5, start=60))
    assert "such as 's5'" in refused(rig, "import", history)
    assert "where murmur2 puts them" in refused(rig, "import", history, "--partitioner", "murmur2")
    assert state(rig, "list").out == ""
    rig.send(readings(55, start=65))
    state(rig, "import", history)
    assert listed(rig, "partition") == {f"s{n}": n % 3 for n in range(6)}
    assert_same(run_until(rig, 60), rig.replay(readings(120))[60:])


def test_a_backfill_ahead_of_its_feed_needs_the_partitioner(rig, history):
    rig.create(rig.input, 3)
    assert "--partitioner" in refused(rig, "import", history)
    state(rig, "import", history, "--partitioner", "crc32")
    state(rig, "import", history, "--replace")
    assert listed(rig, "partition") == send_keyed(rig, readings(60, start=60), "consistent")


def test_a_stream_on_two_partitions_needs_the_repartition_step(rig, history):
    rig.create(rig.input, 3)
    for n, reading in enumerate(readings(60, start=60)):
        rig.produce(json.dumps(reading), partition=n // 6 % 3, timestamp=int(1000 * time.time()) - 9000 + n)
    rig.flush()
    assert "set kafka.repartition = true" in refused(rig, "import", history)
    rig.config["kafka"]["repartition"] = True
    state(rig, "import", history)
    assert_same(run_until(rig, 60), rig.replay(readings(120))[60:])

    state(rig, "rewind", "--to", "start", "--reset-streams")
    backup_place = state(rig, "export").posteriors[0]["offsets"]
    assert [at["offset"] for at in backup_place if at["topic"] == rig.input] == [0, 0, 0]
    assert_same(run_until(rig, 120)[60:], rig.replay(readings(60, start=60)))


def test_a_backfill_that_overlaps_the_input_needs_a_place_to_go_on(rig, history):
    rig.create(rig.input, 2)
    origin = int(time.time()) - 1000
    for reading in readings(80, start=40):
        rig.produce(
            json.dumps(reading),
            partition=int(reading["t"]) % 2,
            timestamp=1000 * (origin + int(reading["t"])),
        )
    rig.flush()
    assert "may be used twice" in refused(rig, "import", history)
    told = state(rig, "import", history, "--from", datetime.fromtimestamp(origin + 60, UTC).isoformat())
    assert "partition 1 goes on from offset 10" in told.err
    assert_same(run_until(rig, 60), rig.replay(readings(120))[60:])


def test_changes_wait_for_the_workers_to_stop(rig, history):
    rig.create(rig.input, 2)
    rig.send(readings(60))
    worker = rig.start()
    rig.catch_up()
    assert listed(rig, "step") == {f"s{n}": 10 for n in range(6)}
    (shown,) = state(rig, "show", "s5").posteriors
    last = [p for p in rig.posteriors() if p["stream"] == "s5"][-1]
    assert shown["state"]["var"] == pytest.approx(last["state"]["var"])
    for change in (
        ["reset", "s0"],
        ["import", history, "--replace"],
        ["rewind", "--to", "end", "--keep-streams"],
    ):
        assert "1 live member; stop every worker" in refused(rig, *change, code=1)
    worker.stop()

    state(rig, "reset", "s0")
    assert "--partition" in refused(rig, "rewind", "--to", "3", "--keep-streams")
    assert "0 to 30, not 31" in refused(rig, "rewind", "--to", "31", "--partition", "1", "--keep-streams")
    state(rig, "rewind", "--to", "27", "--partition", "1", "--keep-streams")
    assert rig.group_offsets() == [30, 27]
    rig.send(readings(1, start=60))
    steps = sorted((p["stream"], p["t"], p["step"]) for p in run_until(rig, 64)[60:])
    assert steps == [("s0", 60, 1), ("s1", 55, 11), ("s3", 57, 11), ("s5", 59, 11)]


def test_a_change_fences_old_writers_and_is_void_if_a_worker_joins_meanwhile(rig, history, monkeypatch):
    rig.create(rig.input, 2)
    stale = Producer({**rig.client_options, "transactional.id": rig.settings.transactional_id(1)})
    stale.init_transactions(60)
    state(rig, "import", history, "--partitioner", "crc32")
    with pytest.raises((KafkaException, SystemError)):
        stale.begin_transaction()
        stale.produce(rig.states, b"stale", b"s0", partition=1)
        stale.commit_transaction(60)

    before, members = export(rig).read_bytes(), iter([0, 1])

    async def count_members(_):
        return next(members)

    monkeypatch.setattr(kafka_edit, "count_members", count_members)
    assert "Nothing was changed" in refused(rig, "reset", "--all", code=1)
    monkeypatch.undo()
    state(rig, "reset", "--match", "none")  # Settles the open transaction, as the joining worker would.
    assert export(rig).read_bytes() == before


def test_an_export_mends_a_lost_state_topic_and_a_rewind_a_recreated_input(rig):
    rig.create(rig.input, 2)
    rig.send(readings(60))
    run_until(rig, 60)
    backup = export(rig)
    saved = backup.read_bytes()
    rig.delete(rig.states)
    state(rig, "import", backup)
    assert export(rig).read_bytes() == saved

    rig.delete(rig.input)
    rig.create(rig.input, 2)
    rig.producer = Producer(rig.client_options)
    rig.send(readings(30, start=60))
    state(rig, "rewind", "--to", "start", "--keep-streams")
    rig.start()
    rig.finish()

    rig.delete(rig.states)
    assert "--from group" in refused(rig, "import", backup)
    assert "no position" in refused(rig, "import", backup, "--from", "export")
    assert "goes on from offset 15" in state(rig, "import", backup, "--from", "group").err


@pytest.mark.parametrize("repartition", [False, True])
def test_an_export_moves_a_feed_to_a_new_group(rig, repartition):
    rig.create(rig.input, 3)
    rig.send(readings(60))
    run_until(rig, 60)
    # Changed before the repartition step has ever run, the states must still be found where they are.
    rig.config["kafka"]["repartition"] = repartition
    state(rig, "reset", "--match", "none")
    rig.send(readings(30, start=60))
    if repartition:
        run_until(rig, 90)
    backup = export(rig)
    rig.config["kafka"]["group_id"] += "-new"
    state(rig, "import", backup)
    rig.send(readings(30, start=90))
    rig.start()
    rig.finish()


@pytest.mark.parametrize("repartition", [False, True])
def test_a_backup_made_under_load_goes_on_exactly_where_it_was_made(rig, repartition):
    rig.config["kafka"]["repartition"] = repartition
    rig.create(rig.input, 2)
    worker, done = rig.start(), threading.Event()
    rig.send(readings(6))
    rig.catch_up()

    def feed():
        while not done.is_set():
            rig.send(readings(6, start=len(rig.sent)))

    with ThreadPoolExecutor() as pool:
        pool.submit(feed)
        try:
            backup = export(rig)
        finally:
            done.set()
    rig.send(readings(6, start=len(rig.sent)))
    rig.catch_up()
    worker.stop()
    first = rig.posteriors()
    assert "miss the readings in between" in state(rig, "import", backup, "--replace").err
    state(rig, "import", backup, "--replace", "--from", "export")
    steps = listed(rig, "step")
    expected = [posterior for posterior in first if posterior["step"] > steps[posterior["stream"]]]
    assert_same(run_until(rig, len(first) + len(expected))[len(first) :], expected)


def test_a_newer_state_stops_everything_and_stays(rig, history):
    rig.create(rig.input)
    state(rig, "import", history)
    newer = as_newer(rig.tail(rig.states).to_end()[0].value())
    rig.produce(newer, rig.states, key="s0", partition=0)
    rig.send(readings(6, start=60))
    count = len(rig.tail(rig.states).to_end())
    assert "newer streamfilter" in rig.start().error()
    for change in (
        ["reset", "s0"],
        ["import", history, "--replace"],
        ["rewind", "--to", "0", "--reset-streams"],
    ):
        assert "newer streamfilter" in refused(rig, *change, code=1)
    rig.produce(b'{"format": 99}', rig.states, key=b"\xffposition", partition=0)
    rig.flush()
    assert "newer streamfilter" in refused(rig, "rewind", "--to", "start", "--keep-streams", code=1)
    assert len(rig.tail(rig.states).to_end()) == count + 1
    assert rig.posteriors() == []


def test_new_variances_keep_the_state_a_new_shape_needs_consent_and_idle_streams_expire(rig, history):
    model = rig.config["models"]["greenhouse"]
    rig.create(rig.input)
    state(rig, "import", history)
    (before,) = state(rig, "show", "s0").posteriors
    model["sensor_variance"] = 4.0
    rig.send(readings(1, start=60))
    (after,) = run_until(rig, 1)
    assert after["step"] == 11
    assert after["forecast"]["mean"][0] == pytest.approx(sum(before["state"]["mean"]))
    assert after["forecast"]["var"][0] > 4

    model["trend"] = "level"
    del model["slope_variance"]
    stored = export(rig).read_bytes()
    assert 'on_shape_change = "reset"' in rig.start().error()
    assert export(rig).read_bytes() == stored

    model.update(on_shape_change="reset", expire_after=3600)
    rig.produce(json.dumps({"stream": "s1", "y": [1, 2, 3]}), timestamp=int(1000 * (time.time() - 7200)))
    rig.produce(json.dumps({"stream": "s2", "y": [1, 2, 3]}))
    rig.flush()
    rig.start()
    rig.wait_for_records(rig.output, 3)
    assert [p["step"] for p in rig.posteriors()] == [11, 1, 1]
    wait_for(lambda: listed(rig, "step") == {"s2": 1}, "the idle stream to expire")


def test_looking_creates_nothing(rig):
    rig.create(rig.input)
    assert "no state topic" in refused(rig, "list")
    assert "no state topic" in refused(rig, "reset", "--all")
    assert not rig.partitions_of(rig.states)


def test_an_export_from_before_partitions_were_added_is_placed_afresh(rig):
    rig.create(rig.input, 2)
    before = send_keyed(rig, readings(60), "murmur2")
    run_until(rig, 60)
    backup = export(rig)
    for topic in rig.input, rig.states:
        rig.grow(topic, 4)
    state(rig, "rewind", "--to", "end", "--reset-streams")
    after = send_keyed(rig, readings(60, start=60), "murmur2")
    assert after != before
    state(rig, "import", backup)
    assert listed(rig, "partition") == after
    assert_same(run_until(rig, 120), rig.replay(readings(120)))
