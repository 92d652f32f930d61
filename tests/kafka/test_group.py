"""Workers that come and go: what moves, what is refused, and warm standbys."""

import asyncio
import signal
from contextlib import closing

import pytest
from aiokafka import AIOKafkaConsumer
from confluent_kafka import Consumer

from tests.kafka.rig import by_stream, readings, wait_for

pytestmark = pytest.mark.usefixtures("forked_workers")


def settle(rig, workers, sizes):
    """Wait until the workers have restored so many partitions each, and return those."""

    def settled():
        shares = [worker.partitions for worker in workers]
        return None not in shares and sorted(map(len, shares)) == sizes and shares

    shares = wait_for(settled, rig.logs)
    for worker, share in zip(workers, shares, strict=True):
        for partition in share:
            worker.wait_for_log(f"partition {partition}: restored")
    return shares


def feed(rig, count=120):
    rig.send(readings(count, streams=24, start=len(rig.sent)))
    rig.catch_up()


def test_a_fourth_worker_moves_only_the_partitions_that_it_takes(rig):
    rig.config["kafka"]["session_timeout_ms"] = 15_000
    rig.create(rig.input, 12)
    workers = [rig.start() for _ in range(3)]
    before = settle(rig, workers, [4, 4, 4])
    feed(rig)
    restores = [worker.log.count(": restored") for worker in workers]
    after = settle(rig, [*workers, rig.start()], [3, 3, 3, 3])
    feed(rig)
    assert all({*now} < {*then} for now, then in zip(after, before, strict=False))
    assert [worker.log.count(": restored") for worker in workers] == restores
    rig.finish()


def test_a_quick_restart_under_a_stable_name_moves_nothing_and_a_second_of_that_name_ends_the_first(rig):
    def start(name):
        rig.config["kafka"]["instance_id"] = name
        return rig.start()

    rig.config["kafka"]["session_timeout_ms"] = 30_000
    rig.create(rig.input, 4)
    steady, restarted = start("a"), start("b")
    shares = settle(rig, [steady, restarted], [2, 2])
    rebalances = steady.log.count("in group")
    for end in ("stop", "kill"):
        feed(rig)
        getattr(restarted, end)()
        restarted = start("b")
        assert settle(rig, [steady, restarted], [2, 2]) == shares
    feed(rig)
    assert steady.log.count("in group") == rebalances

    start("b")
    assert "give each its own kafka.instance_id" in restarted.error(code=2)
    start("c")
    feed(rig)
    rig.finish()


def test_a_static_member_that_restarts_alone_may_change_its_config_and_finds_new_partitions(rig):
    rig.config["kafka"] |= {"instance_id": "only", "session_timeout_ms": 30_000}
    rig.create(rig.input)
    worker = rig.start()
    feed(rig)
    worker.stop()
    rig.config["input"] = {"time": "t"}
    worker = rig.start()
    feed(rig)
    worker.stop()
    for topic in rig.input, rig.states:
        rig.grow(topic, 2)
    rig.start().wait_for_log("with partitions [0, 1]")
    rig.finish()


def test_a_second_config_is_refused_before_it_touches_a_state_and_new_variances_are_not(rig):
    rig.create(rig.input, 2)
    first = rig.start()
    feed(rig)
    kafka = dict(rig.config["kafka"])
    rig.config["kafka"]["output_topic"] = humidity = f"{rig.name}-humidity"
    rig.config["input"] = {"time": "t"}
    intruder = rig.start()
    error = intruder.error(code=2)
    assert "differs in input.time, kafka.output_topic" in error
    assert "its own kafka.group_id" in error and "restored" not in intruder.log
    feed(rig)
    assert first.log.count(": restored") == 2 and not rig.tail(humidity).to_end()

    rig.config["kafka"]["group_id"] += "-humidity"
    remedied = rig.start()
    rig.wait_for_records(humidity, len(rig.sent))
    remedied.stop()

    rig.config |= {"kafka": kafka, "input": {}}
    rig.config["models"]["greenhouse"]["sensor_variance"] *= 2
    settle(rig, [first, rig.start()], [1, 1])
    first.stop()
    feed(rig)
    assert all([p["step"] for p in own] == list(range(1, 16)) for own in by_stream(rig.posteriors()).values())


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL, signal.SIGSTOP], ids=lambda s: s.name)
def test_a_warm_standby_takes_over_without_reading_the_state_topic_again(rig, ending):
    rig.config["kafka"]["standby"] = True
    rig.create(rig.input)
    active = rig.start()
    feed(rig)
    spare = rig.start()
    spare.wait_for_log("partition 0: standing by with 24 streams")
    assert spare.partitions == []
    rig.send(readings(20_000, streams=48, start=120))
    rig.wait_for_records(rig.output, 121)
    active.process.send_signal(ending)
    spare.wait_for_log("from standby")
    feed(rig)
    if ending == signal.SIGSTOP:
        active.process.send_signal(signal.SIGCONT)
        active.wait_for_log("standing by")
    elif ending == signal.SIGTERM:
        active.ended(0)
    rig.finish()


def test_another_applications_consumer_gets_no_partition_whichever_comes_first(rig):
    def stray():
        options = {"group.id": rig.name, "partition.assignment.strategy": "roundrobin"}
        consumer = Consumer(rig.client_options | options | {"enable.auto.commit": False})
        consumer.subscribe([rig.input])
        return closing(consumer)

    rig.create(rig.input, 4)
    with stray() as first:
        wait_for(lambda: first.poll(0.1) or first.assignment(), "the consumer to join")
        assert "another application is using kafka.group_id" in rig.start().error(code=2)
    worker = rig.start()
    feed(rig)
    with stray() as second:
        answer = wait_for(lambda: second.poll(0.1), "the coordinator's answer")
        assert answer.error() and "Inconsistent group protocol" in answer.error().str()
        feed(rig)
    assert worker.partitions == [0, 1, 2, 3]
    rig.finish()


def test_a_worker_joins_a_group_of_the_first_release_which_offers_only_round_robin(rig):
    async def as_the_first_release():
        options = {"group_id": rig.name, "client_id": "streamfilter", "heartbeat_interval_ms": 200}
        servers = rig.settings.bootstrap_servers
        async with AIOKafkaConsumer(
            rig.input, bootstrap_servers=servers, enable_auto_commit=False, **options
        ):
            worker = rig.start()
            await asyncio.to_thread(wait_for, lambda: worker.partitions, rig.logs)
            assert len(worker.partitions) == 2

    rig.create(rig.input, 4)
    asyncio.run(as_the_first_release())
    feed(rig)
    rig.finish()
