"""Reloading the config of running workers."""

import json
import os
import re
import signal

import pytest
import tomlkit

from tests.kafka.faults import FAULTS, Harness
from tests.kafka.rig import Worker, readings, wait_for

RELOADED, REFUSED = "reloaded the config", "the new config is refused"


def start(rig, path, *options):
    rig.workers.append(Worker(["run", "-c", str(path), *options], rig.folder / "worker.log"))
    return rig.workers[-1]


def hang_up(worker, path, config, outcome, times=1):
    before = worker.log.count(outcome)
    path.write_text(config if isinstance(config, str) else tomlkit.dumps(config))
    os.kill(worker.process.pid, signal.SIGHUP)
    worker.wait_for_log(outcome, before + times)


def validity(worker):
    return re.findall(r"^streamfilter_config_valid\S* (\d)", worker.get("/metrics"), re.MULTILINE)


@pytest.mark.parametrize(("workers", "repartition"), [(1, False), (2, True)])
def test_reloads_under_load_lose_nothing_and_cause_no_rebalance(rig, workers, repartition):
    events = rig.config["kafka"]["events_topic"] = f"{rig.name}-events"
    rig.config["kafka"] |= {"repartition": repartition, "standby": workers > 1, "session_timeout_ms": 10_000}
    rig.create(rig.input, 2)
    rig.send(readings(120))
    worker = start(rig, path := rig.write_config(), "--workers", str(workers))
    for number in range(workers if workers > 1 else 0):
        wait_for(
            lambda n=number: re.search(rf"worker {n}: in group \S+ with partitions \[\d\]", worker.log),
            "a share",
        )
    worker.wait_for_log("standing by", 2 * (workers > 1))
    rig.catch_up()
    joins = worker.log.count("with partitions")

    def levels(count):
        def found():
            seen = [json.loads(record.value()) for record in rig.tail(events).poll()]
            return len(own := [e for e in seen if e["reason"] == "high"]) >= count and own

        return [(e["event"], e["stream"]) for e in wait_for(found, rig.logs)]

    for rules in ([{"above": 0}], [{"above": 1}, {"below": -9}], []):
        rig.send(readings(3000, start=len(rig.sent)))
        hang_up(worker, path, rig.config | {"level_alarms": rules}, RELOADED, workers)
        rig.send(readings(600, start=len(rig.sent)))
        levels(6)
    streams = [f"s{n}" for n in range(6)]
    assert sorted(levels(12)) == [(event, stream) for event in ("cleared", "raised") for stream in streams]

    hang_up(worker, path, "[models", REFUSED)
    wait_for(lambda: validity(worker) == ["0"] * workers, "the metric")
    assert worker.log.count("with partitions") == joins
    if workers > 1:  # One that restarts has the config in force, and not the broken file.
        os.kill(int(re.search(r"started worker 0 as process (\d+)", worker.log)[1]), signal.SIGKILL)
        worker.wait_for_log("started worker 0", 2)
        wait_for(lambda: validity(worker) == ["0"] * workers, "the new worker")
    rig.send(readings(60, start=len(rig.sent)))
    rig.finish()


def test_a_config_that_cannot_take_over_is_refused_with_the_reason(rig):
    rig.create(rig.input, 2)
    rig.send(readings(60))
    worker = start(rig, path := rig.write_config())
    rig.catch_up()
    model = rig.config["models"]["greenhouse"]
    flat = {key: value for key, value in model.items() if key != "slope_variance"} | {"trend": "level"}
    for change, reason in [
        ({"models": {"greenhouse": model | {"robst": True}}}, "did you mean 'robust'"),
        ({"output": {"layout": "rows"}}, "a change to output.layout needs a restart"),
        ({"input": {"time": "when"}}, "a change to input.time needs a restart"),
        ({"kafka": rig.config["kafka"] | {"group_id": "other"}}, "kafka.group_id"),
        ({"models": {"greenhouse": flat}}, "whose shape has changed"),
        (
            {"models": {"first": flat | {"streams": ["s1"]}, "greenhouse": model}},
            "'s1' does not fit models.first",
        ),
    ]:
        hang_up(worker, path, rig.config | change, reason)
        wait_for(lambda: validity(worker) == ["0"], "the metric")
    models = {"new": flat | {"streams": ["unseen"]}, "greenhouse": model}
    hang_up(worker, path, rig.config | {"models": models}, RELOADED)
    assert validity(worker) == ["1"] and 'streamfilter_streams{model="new"} 0' in worker.get("/metrics")
    rig.send(readings(60, start=60))
    rig.finish()


def test_a_swapped_link_is_picked_up_as_for_a_configmap(rig):
    mount = rig.folder / "mount"

    def deliver(version):
        (mount / version).mkdir(parents=True)
        (mount / version / "config.toml").write_text(tomlkit.dumps(rig.config))
        (mount / "..data_tmp").symlink_to(version)
        (mount / "..data_tmp").replace(mount / "..data")

    deliver("..1")
    (mount / "config.toml").symlink_to("..data/config.toml")
    rig.create(rig.input, 1)
    rig.send(readings(60))
    worker = start(rig, mount / "config.toml")
    rig.catch_up()
    rig.config["models"]["greenhouse"]["level_variance"] = 100.0
    deliver("..2")
    worker.wait_for_log("partition 0: restored 6 streams")
    rig.send(readings(6, start=60))
    rig.catch_up()
    before, after = ([p for p in rig.posteriors() if p["stream"] == "s0"][k] for k in (-2, -1))
    assert after["step"] == 11 and after["forecast"]["var"][0] > 100 > before["forecast"]["var"][0]
    worker.stop()


@pytest.mark.timeout(900)
def test_reloads_among_other_faults_keep_results_and_alarms_exactly_once(rig, monkeypatch):
    def reload(harness):
        for worker in harness.workers:
            before = worker.log.count(RELOADED)
            worker.process.send_signal(signal.SIGHUP)
            worker.wait_for_log(RELOADED, before + 1)

    def reload_and_kill(harness):
        reload(harness)
        harness.kill()

    def reload_in_a_rebalance(harness):
        running = list(harness.workers)
        harness.start_worker().wait_for_log("http://")
        for worker in [*running, harness.workers[-1]]:
            worker.process.send_signal(signal.SIGHUP)
        harness.workers[-1].wait_for_log(RELOADED)

    for fault in (faults := [reload, reload_and_kill, reload_in_a_rebalance]):
        monkeypatch.setitem(FAULTS, fault.__name__, fault)
    Harness(rig, seed=1).run([fault.__name__ for fault in (*faults, reload)])
