"""Under a broker's quotas the daemon keeps going, wastes no writes and says that it is throttled."""

import re
from types import SimpleNamespace

import pytest

from streamfilter.kafka.client import quotas
from streamfilter.kafka.client.connection import TryAgain
from streamfilter.kafka.client.fetcher import open_reader
from streamfilter.kafka.client.transaction import open_writer
from tests.brokers import own_cluster
from tests.kafka.direct import read_all, run, topic_of, write
from tests.kafka.quotas import quota
from tests.kafka.rig import Rig, Tail, readings


@pytest.fixture(scope="module")
def cluster():
    """Its quotas average over 2 s, not 10, so that a short test gets past the first burst."""
    with own_cluster(properties={"quota.window.num": 3}) as started:
        yield started


@pytest.fixture
def rig(cluster, tmp_path):
    with Rig(cluster.bootstrap_servers, tmp_path, mutation="none") as pipeline:
        yield pipeline


def throttled_seconds(worker, kind):
    series = rf'^streamfilter_throttled_seconds_total{{.*quota="{kind}".*}} (\S+)'
    return float(re.search(series, worker.get("/metrics"), re.MULTILINE)[1])


@pytest.mark.parametrize(
    ("limit", "kind", "partitions", "count"),
    [
        ({"consumer_byte_rate": 200_000}, "fetch", 3, 12_000),
        ({"producer_byte_rate": 1_000_000}, "produce", 12, 14_000),
        ({"request_percentage": 2}, "request", 3, 3000),
    ],
    ids=["fetch", "produce", "request"],
)
def test_a_backlog_is_filtered_under_a_quota_with_no_write_wasted(rig, limit, kind, partitions, count):
    rig.config["kafka"] |= {"transaction_timeout_ms": 10_000, "session_timeout_ms": 10_000}
    rig.create(rig.input, partitions)
    worker = None
    for tighter in (2**n for n in range(12)):  # How low a quota must be to bite depends on the machine.
        with quota(rig.settings, **{name: most / tighter for name, most in limit.items()}):
            for _ in range(0, count, 1000):  # In small batches, which the fetch quota can hold.
                rig.send(readings(1000, streams=24, start=len(rig.sent)))
            worker = worker or rig.start()
            rig.catch_up()
        if throttled_seconds(worker, kind):
            break
    assert throttled_seconds(worker, kind) > 0 and "throttled by the broker's quota" in worker.log
    rig.finish()
    written = Tail(rig, rig.output, "read_uncommitted")
    assert len(written.to_end()) == len(rig.sent) and "going back" not in worker.log
    written.close()


def test_a_restore_under_a_fetch_quota_is_not_charged_for_bytes_that_it_drops(rig, monkeypatch):
    """Nor is a wait for quota, longer than the transaction time-out, taken for a hanging transaction."""
    rig.create(rig.states)
    values, received, add = [b"%1000d" % n for n in range(3000)], [], quotas.RecentBytes.add

    async def fill():
        async with open_writer(rig.settings, 0) as writer:
            for start in range(0, len(values), 150):
                await write(rig, writer, *values[start : start + 150])

    run(fill())
    monkeypatch.setattr(quotas.RecentBytes, "add", lambda self, n: (received.append(n), add(self, n)))
    rig.config["kafka"]["transaction_timeout_ms"] = 100
    with quota(rig.settings, consumer_byte_rate=400_000):
        assert run(read_all(rig)) == values
    assert sum(received) < 1.15 * sum(map(len, values))


def test_a_fetch_quota_that_cannot_hold_one_batch_is_named(rig, monkeypatch):
    monkeypatch.setattr("streamfilter.kafka.client.fetch_loop._STARVED_SECONDS", 0.5)
    monkeypatch.setattr("streamfilter.kafka.client.fetch_loop._QUOTA_WINDOW_SECONDS", 3)
    rig.create(rig.states)
    rig.produce(b"x" * 330_000, topic=rig.states)
    rig.flush()

    async def scenario():
        async with open_reader(rig.settings, await topic_of(rig), 0) as reader:
            while True:  # The quota takes a moment to reach the broker.
                reader.seek(0)
                async for _ in reader.to_end():
                    pass

    with quota(rig.settings, consumer_byte_rate=100_000), pytest.raises(TryAgain, match="consumer_byte_rate"):
        run(scenario())


def test_overlapping_throttle_times_are_counted_once(monkeypatch, caplog):
    clock, reported = SimpleNamespace(now=1000.0), []
    monkeypatch.setattr(quotas, "time", SimpleNamespace(monotonic=lambda: clock.now))
    throttling = quotas.Throttling()
    throttling.report = lambda *facts: reported.append(facts)
    for clock.now, seconds in [(1000, 3), (1001, 1), (1002, 2), (1010, 1)]:
        throttling.note("fetch", seconds)
    assert reported == [("fetch", 3), ("fetch", 1), ("fetch", 1)] and len(caplog.records) == 1


def test_transactions_grow_with_what_is_sent_and_shrink_when_that_slows(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(quotas, "time", SimpleNamespace(monotonic=lambda: clock.now))

    async def settled_size(bytes_a_second):
        for _ in range(200):
            async with window.admitted(size := window.share):
                clock.now += size / bytes_a_second
        return window.share

    window = quotas.SendWindow(throttling := quotas.Throttling(), timeout=30)
    assert run(settled_size(1e8)) == 8 * 2**20
    throttling.note("produce", 10**6)
    assert 0.5 < run(settled_size(5e4)) / 5e4 < 30 / 6
