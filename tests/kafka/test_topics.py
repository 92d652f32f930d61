"""Topics changed behind the daemon's back: it carries on correctly or stops with the remedy."""

import json
import signal

import pytest
from confluent_kafka import OFFSET_END, TopicPartition

from tests.kafka.rig import readings

pytestmark = pytest.mark.usefixtures("forked_workers")


@pytest.fixture
def worker(rig):
    """A worker that has caught up with 60 readings of 6 streams on one partition."""
    rig.create(rig.input)
    rig.send(readings(60))
    started = rig.start()
    rig.catch_up()
    return started


def truncate(rig, topic, offset):
    for deletion in rig.admin.delete_records([TopicPartition(topic, 0, offset)]).values():
        deletion.result()


def truncate_states(rig, offset):
    rig.alter(rig.states, {"cleanup.policy": "delete"})
    truncate(rig, rig.states, offset)
    rig.alter(rig.states, {"cleanup.policy": "compact"})


def test_input_deleted_up_to_our_offset_is_fine_and_past_it_is_not(rig, worker):
    worker.stop()
    truncate(rig, rig.input, 60)
    rig.send(readings(20, start=60))
    rig.start()
    rig.finish()

    rig.send(readings(20, start=80))
    truncate(rig, rig.input, 90)
    error = rig.start().error()
    assert "offsets 80 to 89" in error and "state rewind" in error
    assert len(rig.posteriors()) == 80


def test_a_recreated_input_is_noticed_even_when_it_is_longer_than_the_old(rig, worker):
    worker.process.send_signal(signal.SIGSTOP)
    rig.delete(rig.input)
    rig.create(rig.input)
    rig.send(readings(200))
    worker.process.send_signal(signal.SIGCONT)
    assert "was recreated while in use" in worker.error()
    error = rig.start().error()
    assert "was recreated" in error and "state rewind" in error
    assert len(rig.posteriors()) == 60


def test_a_state_topic_that_loses_records_is_never_a_fresh_start(rig, worker):
    rig.send(readings(1, start=60))
    rig.catch_up()
    worker.stop()
    newest = [record for record in rig.tail(rig.states).to_end() if record.key() == b"s0"][-1]
    truncate_states(rig, newest.offset())
    assert "holds 1 states where 6 were stored" in rig.start().error()
    truncate_states(rig, OFFSET_END)
    assert "its state is gone" in rig.start().error()
    assert len(rig.posteriors()) == 61


def test_a_state_topic_deleted_while_in_use(rig, worker):
    rig.delete(rig.states)
    assert f"'{rig.states}' was deleted while in use" in worker.error()
    assert "its state is gone" in rig.start().error()


def test_a_state_topic_that_ends_in_an_aborted_batch(rig, worker):
    worker.stop()
    other = rig.transactional_producer()
    other.begin_transaction()
    for key in (b"s0", b"\xffposition"):
        other.produce(rig.states, b"never committed", key=key)
    other.flush()
    other.abort_transaction()
    rig.send(readings(60, start=60))
    rig.start()
    rig.finish()


def test_a_position_from_a_newer_version_is_refused_and_left_alone(rig, worker):
    worker.stop()
    newer = json.dumps({"format": 99, "offset": {"unheard": "of"}}).encode()
    rig.produce(newer, topic=rig.states, key=b"\xffposition")
    rig.flush()
    assert "format 99, from a newer streamfilter" in rig.start().error()
    assert rig.tail(rig.states).to_end()[-1].value() == newer


def test_added_partitions_stop_the_worker_and_each_remedy_is_safe(rig, worker):
    rig.grow(rig.input, 2)
    assert "has 2 partitions and the state topic" in worker.error()
    rig.grow(rig.states, 2)
    for moved in readings(30, start=60):
        rig.produce(json.dumps(moved), partition=1)
        rig.sent.append(moved)
    rig.flush()
    assert "'s0' is on partitions 0 and 1" in rig.start().error()
    rig.config["kafka"]["repartition"] = True
    rig.start()
    rig.finish()


@pytest.mark.parametrize(
    ("partitions", "policy", "words"),
    [
        (2, "delete", "set cleanup.policy=compact"),
        (2, "compact,delete", "set cleanup.policy=compact"),
        (3, "compact", "has 2 partitions and the state topic"),
    ],
)
def test_a_state_topic_of_the_wrong_kind_is_refused(rig, partitions, policy, words):
    rig.create(rig.input, 2)
    rig.create(rig.states, partitions, {"cleanup.policy": policy})
    assert words in rig.start().error()
