"""States go on only under the config that they were built with, unless `kafka.revision` says otherwise."""

import json

import pytest

from streamfilter.config import parse_config
from streamfilter.errors import ConfigError
from streamfilter.kafka.provenance import Provenance, check_provenance
from tests.kafka.rig import GREENHOUSE, by_stream, wait_for
from tests.kafka.test_state_command import state

pytestmark = pytest.mark.usefixtures("forked_workers")


def send(rig, count=6):
    """Two streams on partition 0, so that partition 1 has no state to object with."""
    for number in range(count):
        rig.produce(
            json.dumps({"rh": [40, 41, 42], "co2": [800, 801, 802]}), key=f"s{number % 2}", partition=0
        )
    rig.flush()


def start(rig, values, revision=0):
    rig.config["input"], rig.config["kafka"]["revision"] = {"values": values}, revision
    return rig.start()


@pytest.mark.parametrize("repartition", [False, True])
def test_another_feed_cannot_take_over_the_states_while_their_worker_is_away(rig, repartition):
    rig.config["kafka"]["repartition"] = repartition
    rig.create(rig.input, 2)
    humidity = start(rig, "rh")
    send(rig)
    rig.wait_for_records(rig.output, 6)
    humidity.stop()
    state(rig, "rewind", "--to", "end", "--keep-streams")
    send(rig)
    intruder = start(rig, "co2")
    assert "built with another config, which differs in input.values" in intruder.error(code=2)
    assert "in group" not in intruder.log
    humidity = start(rig, "rh")
    rig.wait_for_records(rig.output, 12)
    assert all(posterior["state"]["mean"][0] < 50 for posterior in rig.posteriors())

    humidity.stop()
    state(rig, "reset", "--all")
    send(rig)
    start(rig, "co2")
    rig.wait_for_records(rig.output, 18)


def test_a_higher_revision_takes_over_from_running_workers_and_they_cannot_come_back(rig):
    """As in a rolling update: the old workers stay until the new one is ready."""
    rig.create(rig.input, 2)
    old = [start(rig, "rh"), start(rig, "rh")]
    wait_for(lambda: all(len(worker.partitions or ()) == 1 for worker in old), rig.logs)
    send(rig)
    rig.wait_for_records(rig.output, 6)
    assert start(rig, "co2").error(code=2).endswith("set kafka.revision = 1")
    new = start(rig, "co2", revision=1)
    for worker in old:
        assert "has the newer kafka.revision 1" in worker.error(code=2)
    new.wait_for_log("restored", 2)
    assert new.get("/readyz") == "ok\n"
    send(rig)
    rig.wait_for_records(rig.output, 12)
    new.stop()
    assert start(rig, "rh").error(code=2).endswith("set kafka.revision = 2")
    assert all([p["step"] for p in own] == [1, 2, 3, 4, 5, 6] for own in by_stream(rig.posteriors()).values())


def test_one_topic_never_gets_two_kinds_of_output(rig):
    def refusal(**output):
        rig.config["output"] = output
        return rig.start().error(code=2)

    rig.create(rig.input, 2)
    rig.config["output"] = {"layout": "rows"}
    rows = start(rig, "rh")
    rows.wait_for_log("restored", 2)
    assert "is running with another config, which differs in output.layout" in refusal()
    send(rig)
    rig.wait_for_records(rig.output, 18)
    assert "differs in output.fields" in refusal(layout="rows", fields=["level"])
    rows.stop()
    assert "built with another config, which differs in output.format" in refusal(
        layout="rows", format="influx"
    )


def test_only_what_chooses_the_numbers_is_held_against_the_states_and_its_digest_is_stable():
    def check(stored=(), **tables):
        return check_provenance(parse_config({"models": {"m": GREENHOUSE}} | tables), stored)

    built = Provenance(3, {"input.values": "1d7475a9cd87c6c2"})
    assert check([built], input={"values": "rh", "missing": [-999], "format": "json"}) == built
    assert check([built], input={"values": "rh"}, output={"precision": "single"}) == built
    assert check([Provenance(2, {}), built], input={"values": "rh"}) == built
    assert check([built], kafka={"revision": 4}) == Provenance(4, {})
    for other in {"where": {"name": "co2"}}, {"stream": "room"}, {"sensor": "id"}:
        with pytest.raises(ConfigError, match=rf"differs in input\.{next(iter(other))} and has the newer"):
            check([built], input={"values": "rh"} | other)
