"""Accepting a replaced sensor and forgetting one that has gone, in SQLite and in Kafka."""

import json
import random

import pytest

from tests.files.commands import call
from tests.kafka.rig import Rig, assert_same
from tests.kafka.workloads import assert_in_turn
from tests.state.tools import Backfill, refusal, succeed

ROOM = {
    "kind": "exchangeable",
    "sensors": {"limit": 4},
    "sensor_variance": 0.01,
    "level_variance": 1e-4,
    "calibration": {"offset": 0.3, "readings": 30},
    "robust": True,
}
HEALTHY = {"a": 0.0, "b": 0.1, "c": -0.1, "d": 0.2}
SWAPPED = HEALTHY | {"d": 5.0}


def room(start, stop, offsets, stream="s1"):
    for step in range(start, stop):
        noise = random.Random(step)
        y = {name: round(20 + offset + noise.gauss(0, 0.1), 3) for name, offset in offsets.items()}
        yield {"stream": stream, "t": float(step), "y": y}


class Replays(Backfill):
    def __init__(self, folder):
        super().__init__(folder)
        self.model, self.events = ROOM, []

    def feed(self, batch):
        path, name = self.folder / "events.jsonl", f"{random.getrandbits(32)}.jsonl"
        outcome = call(
            "replay",
            "-c",
            self.config,
            self.write(batch, name),
            *self.at,
            "--layout",
            "rows",
            "--events",
            path,
        )
        self.events += map(json.loads, path.read_text().splitlines())
        path.unlink()
        return [json.loads(line) for line in outcome.out.splitlines()]

    def change(self, *arguments):
        printed = succeed("state", *arguments, "-c", self.config, *self.at).posteriors
        self.events += printed
        return printed


@pytest.fixture
def swapped(tmp_path):
    """A room whose sensor d has been replaced by one that reads 4.8 higher, and is kept out."""
    replays = Replays(tmp_path)
    rows = replays.feed([*room(0, 100, HEALTHY), *room(100, 200, SWAPPED)])
    assert rows[-1]["status"] != "ok" and (replays.events[-1]["sensor"], replays.events[-1]["event"]) == (
        "d",
        "raised",
    )
    return replays


def test_an_accepted_sensor_is_used_again_and_its_alarm_clears(swapped):
    assert swapped.change("accept-sensor", "s1", "d") == []
    rows = swapped.feed(room(200, 300, SWAPPED))
    assert rows[0]["step"] == 201 and {row["status"] for row in rows[-200:]} == {"ok"}
    assert (swapped.events[-1]["sensor"], swapped.events[-1]["event"]) == ("d", "cleared")
    assert_in_turn(swapped.events)


def test_a_forgotten_sensor_has_its_alarm_cleared_and_its_place_taken(swapped):
    newcomer = {"a": 0.0, "b": 0.1, "c": -0.1, "e": 0.2}
    assert swapped.feed(room(200, 201, newcomer)) == []
    raised = swapped.events[-1]
    expected = raised | {"event": "cleared", "step": 200, "t": 199.0, "detail": "the sensor was forgotten"}
    assert swapped.change("forget-sensor", "s1", "d") == [expected]
    rows = swapped.feed(room(200, 300, newcomer))
    assert (rows[0]["step"], rows[-1]["sensor"], rows[-1]["status"]) == (201, "e", "ok")
    assert max(abs(row["level"] - 20.05) for row in rows) < 0.2 and swapped.events[-1] == expected


def test_mistakes_change_nothing(swapped):
    before, both = swapped.stored(), ["-c", swapped.config, *swapped.at]
    assert "no state for the stream 's2'" in refusal("state", "forget-sensor", "s2", "d", *both)
    assert "has no sensor 'dd'" in refusal("state", "accept-sensor", "s1", "dd", *both)
    assert "give -c CONFIG" in refusal("state", "accept-sensor", "s1", "d", *swapped.at)
    swapped.model = ROOM | {"streams": "other*"}
    assert "no model" in refusal("state", "forget-sensor", "s1", "d", "-c", swapped.config, *swapped.at)
    swapped.model = ROOM | {"trend": "linear", "slope_variance": 1e-6}
    assert "shape" in refusal("state", "forget-sensor", "s1", "d", "-c", swapped.config, *swapped.at, code=1)
    assert swapped.stored() == before


def test_the_daemon_goes_on_as_replay_does_and_every_change_writes_its_events(broker, tmp_path):
    def run(batch):
        rig.send(batch := list(batch))
        expected.extend(replays.feed(batch))
        worker = rig.start()
        rig.wait_for_records(rig.output, len(expected))
        return worker

    def state(*arguments):
        return call("state", *arguments, "-c", rig.write_config())

    def events():
        return [json.loads(record.value()) for record in rig.tail(topic).to_end()]

    with Rig(broker.bootstrap_servers, tmp_path, mutation="none") as rig:
        replays, expected, topic = Replays(tmp_path), [], f"{rig.name}-events"
        rig.config |= {"models": {"greenhouse": ROOM}, "output": {"layout": "rows"}}
        rig.config["kafka"]["events_topic"] = topic
        rig.create(rig.input, 2)
        streams = ["s0", "s1", "s3"]
        worker = run(one for s in streams for one in [*room(0, 100, HEALTHY, s), *room(100, 200, SWAPPED, s)])
        assert "stop every worker" in state("accept-sensor", "s0", "d").err
        worker.stop()
        for change in (["accept-sensor", "s0", "d"], ["forget-sensor", "s1", "d"]):
            assert len(state(*change).posteriors) == len(replays.change(*change))
        run([*room(200, 260, SWAPPED, "s0"), *room(200, 260, HEALTHY, "s1")]).stop()
        assert_same(rig.posteriors(), expected)
        assert_same(*([event | {"t": None} for event in own] for own in (events(), replays.events)))

        (export := tmp_path / "export").write_text(state("export").out)
        count = len(events())
        assert state("reset", "--all").code == state("import", export).code == 0
        assert [(event["stream"], event["event"], event["detail"]) for event in events()[count:]] == [
            ("s3", "cleared", "the stream was reset"),
            ("s3", "raised", "a state was imported"),
        ]
        assert_in_turn(events())
        placed = {(record.key(), record.partition()) for record in rig.tail(topic).records}
        assert placed == {(b"s0", 0), (b"s1", 1), (b"s3", 1)}
