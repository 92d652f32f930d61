"""The daemon is back from an outage before the producers are."""

import json
import threading
import time
from contextlib import ExitStack

import pytest

from streamfilter.kafka.client.outages import LONGEST_GRACE, Outages
from tests.brokers import own_cluster
from tests.kafka.rig import Rig, wait_for


def test_a_late_producer_costs_no_reading_and_raises_no_alarm_and_one_that_stops_does(tmp_path):
    """Both pipelines, keyed and repartitioned, share the one outage."""

    def report(rig, steps):
        for step in steps:
            reading = {"stream": "s0", "t": start + step / 10, "y": [20 + step % 7 / 10] * 3}
            partition = step % 2 * rig.config["kafka"]["repartition"]
            rig.produce(json.dumps(reading), partition=partition, timestamp=int(1000 * reading["t"]))
            rig.sent.append(reading)
        rig.flush()

    def keep_reporting():
        while not outage.wait(0.1):
            for rig in rigs:
                report(rig, [len(rig.sent)])

    with own_cluster() as cluster, ExitStack() as stack:
        rigs = [stack.enter_context(Rig(cluster.bootstrap_servers, tmp_path, "none")) for _ in range(2)]
        start, outage = time.time(), threading.Event()
        for rig, repartition in zip(rigs, (False, True), strict=True):
            rig.config["kafka"] |= {"repartition": repartition, "events_topic": f"{rig.name}-events"}
            rig.config["kafka"]["transaction_timeout_ms"] = (
                120_000  # So that the partitions are not restored.
            )
            rig.config["models"]["greenhouse"] |= {"interval": 0.1, "silent_after": 10}
            rig.create(rig.input, 2)
            rig.start()
        (feeder := threading.Thread(target=keep_reporting, daemon=True)).start()
        for rig in rigs:
            rig.wait_for_records(rig.output, 20)
        outage.set()
        feeder.join()
        for rig in rigs:
            rig.catch_up()
        time.sleep(1)  # No commit is then under way, whose markers a lone broker might lose.
        cluster.kill()
        time.sleep(15)
        joins = [rig.workers[0].log.count("with partitions") for rig in rigs]
        cluster.start()
        for rig, before in zip(rigs, joins, strict=True):
            rig.workers[0].wait_for_log("with partitions", before + 1)

        # What was measured meanwhile comes late, and one partition's later than the other's.
        missed = [range(len(rig.sent), len(rig.sent) + 200) for rig in rigs]
        time.sleep(3)
        report(rigs[0], missed[0])
        report(rigs[1], missed[1][::2])
        time.sleep(1)
        report(rigs[1], missed[1][1::2])
        for rig in rigs:
            events = rig.tail(f"{rig.name}-events")
            first = json.loads(wait_for(events.poll, rig.logs)[0].value())
            assert (first["reason"], first["step"]) == ("silent", len(rig.sent))
            assert not rig.tail(rig.dead_letters).to_end()


@pytest.mark.parametrize(("seconds", "grace"), [(0.5, 0), (8, 8), (3600, LONGEST_GRACE)])
@pytest.mark.parametrize("how", ["refuses", "hangs"])
def test_producers_get_as_long_as_the_outage_lasted(how, seconds, grace):
    outages, end = Outages(), 100 + seconds
    for now in (100, end - 0.1) if how == "refuses" else ():
        outages.failed(("in", 0), now)
        outages.answered(("in", 1), now, now)
    outages.answered(("in", 0), end if how == "refuses" else 100, end)
    assert outages.producers_may_lag(end + 0.99 * grace) == bool(grace)
    assert not outages.producers_may_lag(end + grace)


def test_a_broker_that_hangs_holds_producers_up_until_their_own_time_out():
    outages = Outages()
    outages.failed(("in", 0), 107, hung=True)
    outages.answered(("in", 0), 108, 108)
    assert outages.producers_may_lag(100 + 60 + 5) and not outages.producers_may_lag(100 + 70)
