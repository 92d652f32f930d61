"""Compressed files, Parquet, freely laid out JSON and consumers' output read as plain lines do."""

import bz2
import gzip
import json
import lzma
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.parquet
import pytest

from streamfilter.errors import UsageError
from streamfilter.files import read_batches
from tests.wire.feeds import config_of, group

ITEMS = [{"stream": "a ]},{", "t": 1766300000.0 + k, "y": k / 4} for k in range(15_000)]
RIGHT = [tuple(item.values()) for item in ITEMS]
LINES = "".join(json.dumps(item) + "\n" for item in ITEMS).encode()


@pytest.fixture
def load(tmp_path):
    def load(content, **settings):
        path = tmp_path / "data"
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        batches = list(read_batches(path, config_of({"m": group(1)}, **settings)))
        load.bad = [(letter.position, letter.reason) for batch in batches for letter in batch.dead_letters]
        return [(r.stream, r.t, r.y) for batch in batches for r in batch.readings]

    return load


FORMS = {
    "gzip": lambda: gzip.compress(LINES[:999]) + gzip.compress(LINES[999:]),
    "bzip2": lambda: bz2.compress(LINES),
    "xz of UTF-16": lambda: lzma.compress(LINES.decode().encode("utf-16"), preset=0),
    "one line": lambda: json.dumps(ITEMS),
    "indented": lambda: json.dumps(ITEMS, indent=2).replace("\n", "\r\n"),
    "an item a line": lambda: "[" + ",\n".join(map(json.dumps, ITEMS)) + "]\n",
    "indented messages": lambda: "\n".join(json.dumps(item, indent=1) for item in ITEMS),
    "a list a line": lambda: "".join(json.dumps(ITEMS[k : k + 5000]) + "\n" for k in (0, 5000, 10_000)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_readings(load, form):
    assert load(FORMS[form]()) == RIGHT
    assert not load.bad


def test_an_item_of_a_list_is_known_by_its_line(load):
    assert len(load(json.dumps([{"y": 1}, {"y": "x"}, {"y": 3}], indent=1))) == 2
    assert load.bad == [(5, "invalid_value")]


def test_an_indented_senml_pack_keeps_its_base_fields(load):
    pack = [{"bn": "d:", "bt": 1.7e9, "n": "a", "v": 1}, {"n": "b", "t": 1, "v": 2}]
    assert load(json.dumps(pack, indent=1)) == [("d:a", 1.7e9, 1), ("d:b", 1.7e9 + 1, 2)]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (gzip.compress(LINES)[:5000], "cut short"),
        ('[\n{"y": 1},\n{"y": ', "line 3: the item here is not valid"),
    ],
    ids=["gzip", "json"],
)
def test_a_damaged_file_is_refused(load, content, words):
    with pytest.raises(UsageError, match=words):
        load(content)


def test_parquet(load, tmp_path):
    times = [datetime.fromtimestamp(1766300000.5 + k, UTC) for k in range(5000)]
    columns = {
        "time": pa.array(times, pa.timestamp("ns", "Europe/Berlin")),
        "tags": [{"site": "a,b"}] * 5000,
        "c": pa.array([0.1, None] * 2500, pa.float32()),
        "raw": [[1]] * 5000,
    }
    pyarrow.parquet.write_table(pa.table(columns), tmp_path / "data")
    found = load(None, stream="tags.site", values="c")
    assert found == [("a,b", t.timestamp(), y) for t, y in zip(times, [0.1, None] * 2500, strict=True)]


@pytest.mark.parametrize("mark", [":", " ", "\t"])
def test_a_key_before_the_message(load, mark):
    assert load(f'home/shed 2{mark}{{"t": 5, "y": 1}}\n' * 2) == [("home/shed 2", 5, 1)] * 2


def test_kcats_envelope_gives_the_key_the_timestamp_and_the_payload(load):
    line = json.dumps({"topic": "t", "partition": 0, "ts": 5000, "key": "k", "payload": '{"c": 2}'})
    assert load(line, values="c") == load(line, values="payload.c") == [("k", 5, 2)]
