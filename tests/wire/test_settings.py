"""The settings that say which values count, read alike from messages, batches of them and CSV."""

import csv
import gc
import json
import weakref

import pytest

from streamfilter.errors import ConfigError
from streamfilter.files import read_batches
from streamfilter.wire.input.decoder import Decoder
from tests.wire.feeds import config_of, read, refusal


@pytest.fixture(params=["parsed", "scanned", "csv"])
def mapped(request, tmp_path):
    """Read flat messages from one source, and give the stream and values of each reading."""

    def mapped(messages, **settings):
        settings = {"stream": "=s", "values": "v"} | settings
        if request.param != "csv":
            copies = 16 if request.param == "scanned" else 1
            found = read(*messages * copies, parts=("stream", "y"), **settings)
            return found[: len(found) // copies]
        with (path := tmp_path / "feed.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, ["t", *messages[0]])
            writer.writeheader()
            for t, message in enumerate(messages):
                cells = {key: json.dumps(v) if type(v) is bool else v for key, v in message.items()}
                writer.writerow(cells | {"t": t})
        (batch,) = read_batches(path, config_of(**settings))
        assert not batch.dead_letters
        return [(reading.stream, reading.y) for reading in batch.readings]

    return mapped


@pytest.mark.parametrize(
    ("good_mark", "bad_mark", "good"),
    [
        (
            "The operation succeeded. StatusGood (0x0)",
            "The sensor failed. StatusBadSensorFailure (0x808C0000)",
            [],
        ),
        ("GoodLocalOverride", "UncertainLastUsableValue", []),
        ("no error", "READ_ERROR", []),
        ("unchecked", "not valid", []),
        (True, False, []),
        (192, 24, ["19?"]),
        (False, True, [False]),
    ],
)
def test_a_value_marked_bad_is_missing_whatever_it_is(mapped, good_mark, bad_mark, good):
    rows = [(1.5, good_mark), (0.0, bad_mark), ("---", bad_mark), (2.5, None)]
    found = mapped([{"v": v, "q": q} for v, q in rows], quality="q", good=good)
    assert [y for _, y in found] == [1.5, None, None, 2.5]


def test_each_value_may_have_its_own_mark(mapped):
    rows = [{"a": 1, "b": 2, "qa": "bad"}, {"a": 3, "b": 4, "qa": "good"}]
    assert mapped(rows, values=["a", "b"], quality=["qa", "="]) == [("s", [None, 2]), ("s", [3, 4])]
    assert mapped(rows, values=["a", "b"], quality="qa") == [("s", [None, None]), ("s", [3, 4])]


@pytest.mark.parametrize("copies", [1, 16])
def test_a_bad_mark_covers_a_list_and_needs_no_value_beside_it(copies):
    messages = [{"y": [1, 2], "q": "ok"}, {"y": [1, 2], "q": "bad"}, {"q": "bad"}] * copies
    assert read(*messages, parts=["y"], stream="=s", quality="q") == [([1, 2],), (None,), (None,)] * copies


def test_unless_passes_over_what_it_matches(mapped):
    rows = [{"id": "door-1", "v": "on"}, {"id": "air", "v": 3}, {"id": "pump", "v": 4}]
    assert mapped(rows, stream="id", unless={"id": "door-*", "v": 4}) == [("air", 3)]


def test_a_stated_unit_may_follow_a_number_and_no_other(mapped):
    rows = [{"v": "1.5 kW"}, {"v": "2kW"}, {"v": 3}, {"v": "-9 kW"}]
    assert [y for _, y in mapped(rows, unit="kW", missing=[-9])] == [1.5, 2, 3, None]
    assert refusal({"v": "900 W"}, stream="=s", values="v", unit="kW").reason == "invalid_value"


def test_true_and_false_are_names(mapped):
    rows = [{"roof": True, "v": 1}, {"roof": False, "v": 2}]
    assert mapped(rows, stream=["=s", "roof"]) == [("s/true", 1), ("s/false", 2)]


@pytest.mark.parametrize(
    "t",
    [
        "Sun Dec 21 2025 13:00:00 GMT+0100 (Central European Standard Time)",
        "Sun Dec 21 2025 07:00:00 GMT-0500 (EST)",
        "Sun Dec 21 2025 20:00:00 GMT+0800 (中国标准时间)",
        "Sun, 21 Dec 2025 12:00:00 GMT",
        "2025-12-21T13:00+01:00[Europe/Zurich]",
        "2025-12-21 13:00:00 +0100 CET",
    ],
)
def test_dates_as_programs_print_them(t):
    assert read({"stream": "a", "t": t, "y": 1}) == [("a", 1766318400, 1)]


@pytest.mark.parametrize("t", ["21/12/25 12:00", "12:00:00"])
def test_one_message_cannot_show_an_order_or_a_day(t):
    assert "input.time_format" in refusal({"stream": "a", "t": t, "y": 1}).detail


def test_good_needs_quality():
    with pytest.raises(ConfigError, match="good needs quality"):
        config_of(good=[0])


def test_bad_records_are_freed_without_a_collection():
    class Record:
        key, timestamp, headers = None, None, ()

        def __init__(self, value):
            self.value = value

    records = [Record(value) for value in (b"{", b'{"y": 1}', b'{"stream": "a", "y": "x"}', b"a b=")]
    alive, decoder = list(map(weakref.ref, records)), Decoder(config_of())
    gc.disable()
    try:
        assert len(decoder.decode(records).dead_letters) == 4
        del records
        assert [ref() for ref in alive] == [None] * 4
    finally:
        gc.enable()
