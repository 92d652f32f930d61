"""Sampling and following a topic, as `init --topic` and `tail` do."""

from contextlib import aclosing

import pytest
from msgspec.structs import replace

from streamfilter.errors import StreamfilterError, UsageError
from streamfilter.kafka.client.browse import follow_topics, sample_topic
from tests.kafka.direct import run


def sample(rig, settings=None, seconds=3600, **limits):
    records = []
    return sample_topic(settings or rig.settings, rig.input, records.extend, seconds, **limits), records


def test_a_sample_is_the_newest_committed_records_of_every_partition_in_order_of_time(rig):
    rig.create(rig.input, 3)
    for number in range(300):
        rig.produce(b"%d" % number, key=b"k", partition=number % 2, timestamp=1000 + number)
    rig.flush()
    other = rig.transactional_producer()
    for ending in (other.abort_transaction, other.flush):  # The second stays open.
        other.begin_transaction()
        for _ in range(80):
            other.produce(rig.input, b"never committed", partition=0)
        other.flush()
        ending()

    whole, everything = sample(rig)
    assert whole == (3, 1.0)
    assert [(r.key, r.value, r.partition, r.timestamp) for r in everything] == [
        (b"k", b"%d" % number, number % 2, 1000 + number) for number in range(300)
    ]
    newest = [int(record.value) for record in sample(rig, seconds=0, fewest=40)[1]]
    assert 35 <= len(newest) <= 40 and newest[-2:] == [298, 299] and min(newest) > 240
    groups = rig.admin.list_consumer_groups().result().valid
    assert rig.name not in [group.group_id for group in groups]


def test_a_sample_reaches_back_by_time_and_comes_in_stretches_if_that_is_too_much(rig):
    rig.create(rig.input, 2)
    for number in range(2000):
        rig.produce(b"%d" % number, partition=number % 2, timestamp=1_766_000_000_000 + 60_000 * number)
    rig.flush()
    numbers = [int(record.value) for record in sample(rig, seconds=60 * 800, fewest=10)[1]]
    assert numbers == list(range(numbers[0], 2000)) and 1180 < numbers[0] <= 1200
    (_, share), records = sample(rig, seconds=60 * 800, fewest=10, most=200)
    assert share == pytest.approx(0.25, abs=0.02) and 180 <= len(records) <= 200
    assert {int(record.value) // 100 for record in records} == set(range(12, 20))


def test_sampling_names_a_missing_topic_and_a_missing_broker(rig):
    with pytest.raises(UsageError, match=f"there is no topic '{rig.input}'"):
        sample(rig)
    nowhere = replace(rig.settings, bootstrap_servers="127.0.0.1:1", startup_timeout_ms=100)
    with pytest.raises(StreamfilterError, match=r"Kafka at 127\.0\.0\.1:1 failed"):
        sample(rig, nowhere)


@pytest.mark.parametrize(("last", "old"), [(0, []), (1, [b"old 1"]), (None, [b"old 0", b"old 1"])])
def test_following_gives_the_committed_records_of_several_topics(rig, last, old):
    rig.create(rig.input, 2)
    rig.create(rig.output)
    for value in (b"old 0", b"old 1"):
        rig.produce(value, partition=1)
    rig.flush()
    other = rig.transactional_producer()

    async def scenario():
        seen = []
        async with aclosing(follow_topics(rig.settings, [rig.input, rig.output], last)) as arrivals:
            assert await anext(arrivals) == []
            for ending in ("abort", "commit"):
                other.begin_transaction()
                other.produce(rig.input, ending, partition=1)
                other.produce(rig.output, ending)
                other.flush()
                getattr(other, f"{ending}_transaction")()
            while len(seen) < len(old) + 2:
                seen += await anext(arrivals)
        return seen

    seen = run(scenario())
    assert [record.value for record in seen if record.topic == rig.input] == [*old, b"commit"]
    assert [record.value for record in seen if record.topic == rig.output] == [b"commit"]
