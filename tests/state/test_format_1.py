"""What format 1 stored must open for ever. The files in `format-1` are never made again.

Each holds the greenhouse model after `readings(60)`. `topics.json` is what a daemon left in its own topics
after filtering them from two partitions and then taking up `kafka.repartition`, as Latin-1 text.
"""

import asyncio
import json
import shutil
from pathlib import Path

import pytest

from streamfilter.config import load_config
from streamfilter.kafka.client.topics import prepare_topics
from tests.kafka.rig import Rig, readings
from tests.state.tools import Backfill, succeed

STORED = Path(__file__).parent / "format-1"


def assert_goes_on(posteriors, folder):
    expected = Backfill(folder, "undisturbed").replay(readings(90)).posteriors[60:]
    for found, right in zip(sorted(posteriors, key=lambda p: p["t"]), expected, strict=True):
        assert (found["stream"], found["step"], found["t"]) == (right["stream"], right["step"], right["t"])
        for part in "mean", "var":
            assert found["state"][part] == pytest.approx(right["state"][part], rel=1e-9)


def test_the_database_opens(tmp_path):
    backfill = Backfill(tmp_path)
    shutil.copy(STORED / "states.sqlite", backfill.database)
    assert_goes_on(backfill.replay(readings(90)).posteriors, tmp_path)


def test_the_export_opens(tmp_path):
    backfill = Backfill(tmp_path)
    succeed("state", "import", STORED / "export.jsonl", *backfill.at)
    assert_goes_on(backfill.replay(readings(90)).posteriors, tmp_path)


def test_the_daemons_positions_claims_and_homes_open(broker, tmp_path):
    stored = json.loads((STORED / "topics.json").read_text())
    with Rig(broker.bootstrap_servers, tmp_path) as rig:
        rig.config["kafka"]["repartition"] = True
        rig.create(rig.input, 2)
        rig.send(readings(90))
        topics = asyncio.run(prepare_topics(load_config(rig.write_config())))
        renamed = {old: topics[rig.name + suffix].id for suffix, old in stored["ids"].items()}
        for suffix, partition, key, value in stored["records"]:
            for old, new in (renamed | {stored["group"]: rig.name}).items():
                value = value.replace(old, new)
            rig.produce(
                value.encode("latin-1"), rig.name + suffix, key=key.encode("latin-1"), partition=partition
            )
        rig.flush()
        worker = rig.start()
        rig.wait_for_records(rig.output, 30)
        worker.stop()
        assert_goes_on(rig.posteriors(), tmp_path)
        assert len(rig.tail(f"{rig.name}-claims").to_end()) == 6, "the stored claims were not understood"
