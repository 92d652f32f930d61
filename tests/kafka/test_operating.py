"""`backtest` and `sensors list` against a broker."""

import json
import time

from tests.files.commands import call
from tests.files.test_operating import ROOM, room
from tests.kafka.rig import wait_for


def test_a_backtest_merges_the_partitions_and_leaves_no_trace(rig, tmp_path):
    rig.config["models"] = {"room": ROOM}
    rig.config["kafka"]["repartition"] = True
    rig.create(rig.input, 3)
    began = int(time.time()) - 600 * 60 + 30
    for k, reading in enumerate(room()):
        rig.produce(json.dumps(reading).encode(), partition=k % 2, timestamp=1000 * (began + 60 * k))
    rig.flush()
    (tmp_path / "feed.jsonl").write_text("".join(json.dumps(reading) + "\n" for reading in room()))
    command = ["backtest", "-c", rig.write_config(), "--json"]

    (whole,) = call(*command, "--since", "7d").posteriors
    assert [whole] == call(*command).posteriors == call(*command, tmp_path / "feed.jsonl").posteriors
    assert (whole["readings"], whole["alarms"]) == (600, 2)
    assert 295 <= call(*command, "--since", "5h").posteriors[0]["readings"] <= 300
    assert "no readings" in call(*command, "--since", "1s").err
    assert [name for name in rig.admin.list_topics().topics if name.startswith(rig.name)] == [rig.input]
    assert rig.name not in [group.group_id for group in rig.admin.list_consumer_groups().result().valid]


def test_sensors_are_listed_beside_a_running_worker(rig):
    rig.config["models"] = {"room": ROOM}
    rig.create(rig.input, 2)
    rig.send(room()[:540])
    rig.start()
    rig.catch_up()
    listed = wait_for(lambda: call("sensors", "list", "-c", rig.write_config()).posteriors, "the states")
    assert [one["sensor"] for one in listed if one["status"] != "ok"] == ["c"] and len(listed) == 5
    rig.finish()
