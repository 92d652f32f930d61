"""Messages that stop the daemon: each test does what the message says, and the daemon carries on."""

import io
import json
import os
import re
import shlex
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fastavro
import pytest
from confluent_kafka import OFFSET_END

from tests.kafka.rig import assert_same, readings, wait_for
from tests.kafka.test_keys import scatter
from tests.kafka.test_state_command import export, state
from tests.kafka.test_topics import truncate, truncate_states

pytestmark = pytest.mark.usefixtures("forked_workers")

SCHEMA = {
    "type": "record",
    "name": "Reading",
    "fields": [
        {"name": "t", "type": "double"},
        {"name": "y", "type": {"type": "array", "items": ["null", "double"]}},
    ],
}


@pytest.fixture
def registry():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"schema": json.dumps(SCHEMA)}).encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_install_fastavro(rig, registry, tmp_path, monkeypatch):
    def framed(reading):
        fastavro.schemaless_writer(body := io.BytesIO(), SCHEMA, reading)
        return b"\0\0\0\0\1" + body.getvalue()

    rig.config["input"] = {"schema_registry": registry}
    rig.create(rig.input)
    rig.send(readings(20), encode=framed)
    (tmp_path / "fastavro.py").write_text("raise ImportError")
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
        patch.setattr(rig, "mutation", None)
        assert "pip install fastavro" in rig.start().error(code=2)
    rig.start()
    rig.finish()


@pytest.fixture
def stopped(rig):
    """A group that has filtered 60 readings of 6 streams on two partitions."""
    rig.create(rig.input, 2)
    go_on(rig, 60)
    return rig


def go_on(rig, count=30):
    """Send more, and check that every reading in `rig.sent` has its posterior."""
    rig.send(readings(count, start=int(rig.sent[-1]["t"]) + 1 if rig.sent else 0))
    rig.start()
    rig.finish()


def run_the_command_in(rig, error, *more):
    command = re.search(r"`streamfilter state (.*?)`", error)[1]
    state(rig, *shlex.split(command), *more)


def test_rewind_past_deleted_input(stopped):
    rig = stopped
    rig.send(readings(20, start=60))
    truncate(rig, rig.input, 35)
    error = rig.start().error()
    assert "offsets 30 to 34" in error
    run_the_command_in(rig, error, "--partition", "0", "--to", "start", "--keep-streams")
    del rig.sent[60:70:2]
    go_on(rig)


@pytest.mark.parametrize("repartition", [False, True])
def test_rewind_on_another_input_topic(rig, repartition):
    rig.config["kafka"]["repartition"] = repartition
    rig.create(rig.input)
    go_on(rig)
    rig.input = rig.config["kafka"]["input_topic"] = f"{rig.name}-new"
    rig.create(rig.input)
    error = rig.start().error()
    assert f"made from the topic '{rig.name}-in'" in error
    run_the_command_in(rig, error, "--to", "start", "--keep-streams")
    go_on(rig)


@pytest.mark.parametrize("words", ["records were deleted", "its state is gone"])
def test_import_lost_states(stopped, words):
    rig, backup = stopped, export(stopped)
    checkpoint = max(record.offset() for record in rig.tail(rig.states).to_end() if record.partition() == 0)
    truncate_states(rig, OFFSET_END if "gone" in words else checkpoint)
    error = rig.start().error()
    assert words in error
    run_the_command_in(rig, error, backup, "--from", "export", "--replace")
    go_on(rig)


def test_start_afresh_under_a_new_group(stopped):
    rig = stopped
    rig.produce(b"damaged", rig.states, key=b"\xffposition", partition=0)
    rig.flush()
    assert "start afresh under a new kafka.group_id" in rig.start().error()
    rig.config["kafka"]["group_id"] += "-new"
    rig.output = rig.config["kafka"]["output_topic"] = f"{rig.name}-new-out"
    go_on(rig)


def test_delete_unreadable_claims(stopped):
    rig, claims = stopped, f"{stopped.name}-claims"
    rig.produce(b"?", claims, key="?")
    rig.flush()
    assert "stop the workers and delete it" in rig.start().error()
    rig.delete(claims)
    go_on(rig)


def test_reset_one_of_a_streams_two_states(stopped):
    rig = stopped
    twin = next(record for record in rig.tail(rig.states).to_end() if record.key() == b"s0")
    rig.produce(twin.value(), rig.states, key="s0", partition=1)
    rig.flush()
    run_the_command_in(rig, rig.start().error())
    go_on(rig)


def test_start_again_after_a_topic_is_deleted(stopped):
    rig, worker = stopped, stopped.start()
    worker.wait_for_log("restored", 2)
    rig.delete(rig.dead_letters)
    assert "start again" in worker.error()
    go_on(rig)


def test_set_the_cleanup_policy_then_add_partitions_then_raise_the_size_limit(rig):
    rig.create(rig.input, 2)
    rig.create(rig.states, 1, {"cleanup.policy": "delete", "max.message.bytes": "300"})
    rig.send(readings(30))
    assert f"add partitions to '{rig.states}' until they match" in rig.start().error()
    rig.grow(rig.states, 2)
    assert "set cleanup.policy=compact" in rig.start().error()
    rig.alter(rig.states, {"cleanup.policy": "compact"})
    assert "raise its max.message.bytes" in rig.start().error()
    rig.alter(rig.states, {"max.message.bytes": "100000"})
    go_on(rig)


def test_lift_the_cap_on_dead_letters(stopped):
    rig = stopped
    rig.config["limits"] = {"dead_letter_window": 100}
    for _ in range(500):
        rig.produce(b"garbage", partition=0)
    rig.flush()
    assert "set limits.dead_letter_share = 1" in rig.start().error()
    rig.config["limits"]["dead_letter_share"] = 1
    go_on(rig)
    assert len(rig.tail(rig.dead_letters).to_end()) == 500


def test_key_a_feed_that_was_unkeyed_from_the_start(rig):
    rig.create(rig.input, 3)
    scatter(rig, 3000, 3)
    error = rig.start().error()
    assert "Key the records by stream" in error
    outputs = rig.tail(rig.output).to_end()
    assert len({(record.key(), record.partition()) for record in outputs}) == len({r.key() for r in outputs})
    assert len(rig.tail(rig.dead_letters).to_end()) < 100
    before = len(outputs)
    run_the_command_in(rig, error)
    rig.send(keyed := list(readings(60, start=3000)))
    worker = rig.start()
    rig.wait_for_records(rig.output, before + 60)
    worker.stop()
    assert_same(rig.posteriors()[before:], rig.replay(keyed))


def test_correct_a_mistyped_path_under_repartitioning(rig):
    rig.config["kafka"]["repartition"] = True
    rig.config |= {"input": {"values": "why"}, "limits": {"dead_letter_window": 200}}
    rig.create(rig.input, 3)
    scatter(rig, 60, 3)
    worker = rig.start()
    rig.wait_for_records(rig.dead_letters, 60)
    scatter(rig, 3000, 3)
    assert "Correct the config" in worker.error()
    lost = {json.loads(letter.value())["t"] for letter in rig.tail(rig.dead_letters).to_end()}
    assert len(lost) <= 100
    rig.sent = [reading for reading in rig.sent if reading["t"] not in lost]
    rig.config["input"]["values"] = "y"
    rig.start()
    rig.finish()


def test_reset_a_stream_whose_device_has_moved_to_another_partition(stopped):
    def send_moved():
        rig.produce(b'{"y": [1, 2, 3]}', key="s0", partition=1)
        rig.flush()
        return rig.start()

    rig = stopped
    worker = send_moved()
    rig.wait_for_records(rig.dead_letters, 1)
    worker.stop()
    state(rig, "reset", "s0")
    send_moved()
    wait_for(lambda: len(rig.posteriors()) == 61, rig.logs)
    assert [p["step"] for p in rig.posteriors() if p["stream"] == "s0"].count(1) == 2


def test_go_on_from_the_groups_offsets_when_the_repartition_state_is_deleted(rig):
    rig.config["kafka"]["repartition"] = True
    rig.create(rig.input, 2)
    go_on(rig)
    rig.delete(positions := f"{rig.name}-repartition-state")
    error = rig.start().error()
    assert f"the topic '{positions}' was emptied" in error and "state import" not in error
    run_the_command_in(rig, error)
    go_on(rig)
