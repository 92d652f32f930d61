"""When dead letters stop the daemon, with no broker."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from streamfilter.config.limits import Limits
from streamfilter.errors import StreamfilterError
from streamfilter.kafka.dead_letter_cap import DeadLetterCap, Fleet
from streamfilter.kafka.dead_letters import DeadLetterRecord


def letters(streams, reason="malformed", keyed=False):
    return [
        DeadLetterRecord(
            SimpleNamespace(key=name.encode() if keyed else None, offset=0),
            "in",
            0,
            reason,
            "",
            [name][: bool(name)],
        )
        for name in streams
    ]


def fleet(size, others_failing=()):
    return lambda: Fleet(size, lambda stream: stream.isdigit() and int(stream) < size, others_failing)


def cap(window=(0, 0), **limits):
    return DeadLetterCap(Limits(**{"dead_letter_window": 100, **limits}), window)


def test_records_that_name_no_stream_always_count():
    def count(window, records, dead, **limits):
        (counting := cap(window, **limits)).count(records, letters([""] * dead), [], fleet(6))
        return counting.window

    assert count((0, 0), 50, 50) == (50, 50)
    assert count((50, 50), 10, 1) == (60, 51)
    assert count((90, 40), 10, 10) == (0, 0)
    assert count((0, 0), 1000, 400) == (0, 0)
    assert count((99, 99), 1000, 1000, dead_letter_share=1) == (0, 0)
    with pytest.raises(StreamfilterError, match="51 of the last 51 records"):
        count((50, 50), 1, 1)


@pytest.mark.parametrize(
    ("failing", "size", "reason", "stops"),
    [
        (1, 2, "malformed", False),
        (1, 1, "too_late", False),
        (1, 1, "malformed", True),
        (3, 6, "malformed", False),
        (4, 6, "malformed", True),
        (4, 0, "malformed", True),
        (60, 10**6, "too_late", False),
        (120, 10**6, "malformed", True),
    ],
)
def test_named_letters_count_only_if_most_streams_fail(failing, size, reason, stops):
    try:
        cap().count(600, letters([str(n % failing) for n in range(600)], reason), [], fleet(size))
    except StreamfilterError:
        assert stops
    else:
        assert not stops


def test_one_streams_letters_do_not_make_the_next_bad_record_fatal():
    counting = cap()
    counting.count(90, letters(["0"] * 90), [], fleet(6))
    counting.count(1, letters([""]), [], fleet(6))
    assert counting.window == (91, 1)


def test_a_stream_stops_failing_when_a_reading_is_used():
    counting = cap()
    counting.count(3, letters("123"), [], fleet(6))
    counting.count(3, [], "123", fleet(6))
    counting.count(90, letters(["0"] * 90), [], fleet(6))
    assert counting.window == (96, 0)


def test_failures_on_the_workers_other_partitions_are_weighed_too():
    with pytest.raises(StreamfilterError, match="dead_letter_share"):
        cap().count(60, letters(["0"] * 60), [], fleet(4, others_failing="123"))


def test_strays_stop_the_daemon_early_only_if_the_feed_is_not_keyed_by_stream():
    def count(streams, keyed, others=0):
        strays = letters(streams, "wrong_partition", keyed)
        cap(dead_letter_window=10_000).count(len(strays) + others, strays, [], fleet(6))

    count("0" * 6000, keyed=False)
    count("012345" * 100, keyed=True)
    count("012345", keyed=False, others=100)
    for streams, keyed in ("012345", False), ("012345" * 200, True):
        with pytest.raises(StreamfilterError, match="on the wrong partition"):
            count(streams, keyed)


@pytest.mark.parametrize(
    ("key", "used", "stops"), [(b"gateway", "", True), (b"new", "1", False), (b"0", "", False)]
)
def test_a_key_that_names_no_stream_is_one_device_only_while_others_work(key, used, stops):
    unread = [DeadLetterRecord(SimpleNamespace(key=key, offset=0), "in", 0, "no_stream", "")] * 600
    with pytest.raises(StreamfilterError, match="no_stream") if stops else nullcontext():
        (counting := cap(dead_letter_window=1000)).count(600 + len(used), unread, used, fleet(50))
        assert counting.window[1] == 0
