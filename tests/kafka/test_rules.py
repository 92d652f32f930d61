"""The driver's rules that need no broker: merging and the settings."""

import random
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamfilter.config import parse_config
from streamfilter.errors import ConfigError
from streamfilter.kafka.repartition.lookahead import WINDOW, Lookahead
from streamfilter.kafka.repartition.merge import HOLD_SECONDS, Merger
from tests.kafka.rig import GREENHOUSE


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 2), max_size=60), st.randoms())
def test_merging_gives_the_order_of_sending_however_the_fetches_fall(homes, chance):
    waiting = [[n for n, home in enumerate(homes) if home == partition] for partition in range(3)]
    merger, merged, now = Merger(3), [], 0.0
    while any(waiting) or any(merger.queues):
        partition, count = chance.randrange(3), chance.randint(1, 9)
        partition = partition if waiting[partition] else max(range(3), key=lambda p: len(waiting[p]))
        items = waiting[partition][:count]
        merger.add(partition, items, np.array([complex(*divmod(n, 4)) for n in items]), now)
        del waiting[partition][:count]
        now += HOLD_SECONDS / 3
        merged += merger.take(chance.randint(1, 9), [bool(rest) for rest in waiting], now)
    assert merged == list(range(len(homes)))


def test_merging_keeps_a_partitions_own_order_and_waits_only_briefly_for_a_silent_one():
    merger = Merger(2)
    merger.add(0, ["first", "second"], np.array([5, 1], complex), now=10.0)
    assert merger.take(9, [False, False], now=10.0) == []
    assert merger.take(9, [False, False], now=10.0 + HOLD_SECONDS) == ["first", "second"]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"output_topic": "readings"}, "two purposes"),
        ({"input_topic": ["a", "a"]}, "two purposes"),
        ({"input_topic": []}, "input_topic"),
        ({"events_topic": "posteriors"}, "two purposes"),
        ({"instance_id": "a b"}, "instance_id"),
        ({"group_id": "my group"}, "cannot name a topic"),
        ({"bootstrap_servers": "kafka://broker:9092"}, "expected host:port"),
        ({"bootstrap_servers": "broker:99999"}, "expected host:port"),
    ],
)
def test_settings_that_cannot_work(table, words):
    with pytest.raises(ConfigError, match=words):
        parse_config({"kafka": table, "models": {"m": GREENHOUSE}})


@pytest.mark.parametrize(
    "servers",
    ["me:HIDDEN@broker:9092", "a:1,sasl://me:HID,DEN@b:1", "Endpoint=sb://hub/;SharedAccessKey=HIDDEN"],
)
def test_a_password_among_the_bootstrap_servers_is_not_echoed(servers):
    with pytest.raises(ConfigError, match=r"goes in \[kafka.security\]") as caught:
        parse_config({"kafka": {"bootstrap_servers": servers}, "models": {"m": GREENHOUSE}})
    assert "HID" not in str(caught.value)


@pytest.mark.parametrize("seed", range(10))
def test_the_orders_do_not_depend_on_where_the_fetches_are_cut(seed):
    def orders(largest):
        lookahead, found, at = Lookahead(), [], 0
        while at < len(stamps):
            fetched = stamps[at : (at := at + chance.randint(1, largest))]
            copies = [SimpleNamespace(last=last) for _ in fetched for last in (False, True)]
            lookahead.add(copies, np.repeat(fetched, 2).astype(complex))
            found += lookahead.release(at < len(stamps), now=2000.0)[1].real[::2].tolist()
        return found

    chance = random.Random(seed)
    errors = chance.choices([0, 120_000, 10**12, -(10**6)], [90, 4, 3, 3], k=500)
    stamps = [10**6 + 1000 * number + error for number, error in enumerate(errors)]
    assert orders(7) == orders(100) == orders(10**6)
    assert (
        orders(7)[:-WINDOW]
        == [stamp * (error <= 0) for stamp, error in zip(stamps, errors, strict=True)][:-WINDOW]
    )
