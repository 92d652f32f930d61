"""From a topic that exists to a running daemon, with `init --topic` and no edit."""

import json
import tomllib
from collections import Counter

import numpy as np

from tests.files.commands import call

ROOMS, SENSORS, START = ("lab", "hall", "store"), 4, 1_766_300_000
# The level that each starts at, its drift in a step, and a sensor's noise.
QUANTITIES = {"temperature": (20, 0.05, 0.2), "humidity": (45, 0.4, 1.5)}
SAMPLED, STEPS = 200, 300


def telegraf(name, tags, fields, t):
    return json.dumps({"fields": fields, "name": name, "tags": {"host": "gateway"} | tags, "timestamp": t})


def send(rig, steps, truth, rng):
    """As Telegraf does, with no key. One of the hall's thermometers fails after the sample."""
    for step in steps:
        t = START + 60 * step
        messages = [
            telegraf("cpu", {"cpu": "cpu-total"}, {"usage_idle": rng.uniform(50, 99)}, t),
            telegraf("disk", {"device": "sda1", "path": "/"}, {"used_percent": 40 + rng.random()}, t),
        ]
        for room, sensor in np.ndindex(len(ROOMS), SENSORS):
            fields = {
                q: round(truth[q][room, step] + rng.normal(0, own[2]), 2) for q, own in QUANTITIES.items()
            }
            if (room, sensor) == (1, 2) and step >= SAMPLED + 20:
                fields["temperature"] = 85.0
            tags = {"room": ROOMS[room], "sensor": f"{ROOMS[room]}-{sensor}", "model": "sht31"}
            messages.append(telegraf("climate", tags, fields | {"uptime": 60 * step}, t + sensor))
        for message in messages:
            rig.produce(message, partition=int(rng.integers(3)), timestamp=1000 * t)
    rig.flush()


def init(rig, *options):
    servers = rig.config["kafka"]["bootstrap_servers"]
    return call("init", "--topic", rig.input, "--bootstrap-servers", servers, *options)


def test_unkeyed_telegraf_with_two_quantities_among_other_metrics(rig):
    rng = np.random.default_rng(0)
    truth = {
        name: level + rng.normal(0, drift, (len(ROOMS), STEPS)).cumsum(axis=1) + [[0], [3], [-4]]
        for name, (level, drift, _) in QUANTITIES.items()
    }
    rig.create(rig.input, 3)
    send(rig, range(SAMPLED), truth, rng)

    proposed = init(rig)
    assert proposed.code == 0, proposed.err
    assert [name for name in rig.admin.list_topics().topics if rig.name in name] == [rig.input]
    assert not [one for one in rig.admin.list_consumer_groups().result().valid if rig.name in one.group_id]
    assert "other traffic: cpu, disk" in proposed.err
    rig.config = tomllib.loads(proposed.out) | {"http": rig.config["http"]}
    assert list(rig.config["models"]) == list(QUANTITIES)

    settings, worker = rig.settings, rig.start()
    send(rig, range(SAMPLED, STEPS), truth, rng)
    rig.wait_for_records(settings.output_topic, len(QUANTITIES) * len(ROOMS) * SENSORS * STEPS)
    worker.stop()
    rows, events = (
        [json.loads(record.value()) for record in rig.tail(topic).to_end()]
        for topic in (settings.output_topic, settings.events_topic)
    )
    assert rig.tail(settings.dead_letters).to_end() == []
    assert Counter((row["stream"], row["model"], row["sensor"], row["t"]) for row in rows) == {
        (f"{room}/{name}", name, f"{room}-{sensor}", START + 60 * step + sensor): 1
        for name in QUANTITIES
        for room in ROOMS
        for sensor, step in np.ndindex(SENSORS, STEPS)
    }
    for name, (_, _, noise) in QUANTITIES.items():
        errors = [
            row["level"] - truth[name][ROOMS.index(row["stream"].split("/")[0]), int(row["t"] - START) // 60]
            for row in rows
            if row["model"] == name
        ]
        assert np.sqrt(np.mean(np.square(errors))) < 0.6 * noise
    assert {(event["stream"], event["sensor"], event["event"]) for event in events} == {
        ("hall/temperature", "hall-2", "raised")
    }


def test_a_keyed_topic_of_bare_numbers_needs_no_repartitioning(rig):
    rig.create(rig.input, 2)
    assert "is empty" in init(rig).err
    levels = 20 + np.random.default_rng(0).normal(0, 0.2, (80, 2)).cumsum(axis=0)
    for step, key in np.ndindex(levels.shape):
        rig.produce(
            f"{levels[step, key]:.2f}", key=f"home/{key}", partition=key, timestamp=1000 * (START + 30 * step)
        )
    rig.flush()
    tables = tomllib.loads(init(rig).out)
    assert "repartition" not in tables["kafka"]
    assert (tables["input"]["stream"], tables["models"]["feed"]["interval"]) == ("@key", 30)
    assert (
        tomllib.loads(init(rig, "--values", "value").out)["kafka"]["group_id"] != tables["kafka"]["group_id"]
    )


def test_telegraf_as_it_ships_is_repartitioned_and_told_to_stamp_its_records(rig):
    rig.create(rig.input, 3)
    levels = 20 + np.random.default_rng(0).normal(0, 0.2, (80, len(ROOMS))).cumsum(axis=0)
    for step, room in np.ndindex(levels.shape):
        t = START + 60 * step
        message = telegraf("climate", {"room": ROOMS[room]}, {"temperature": levels[step, room]}, t)
        rig.produce(message, key="gateway", partition=1, timestamp=1000 * t + 250)
    rig.flush()
    proposed = init(rig)
    assert tomllib.loads(proposed.out)["kafka"]["repartition"] is True
    assert "'gateway' holds many streams" in proposed.err
    assert 'producer_timestamp = "now"' in proposed.err
