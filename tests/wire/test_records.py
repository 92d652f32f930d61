"""Rows and events in each format, read back by independent parsers and by InfluxDB."""

import csv
import io
import json
import socket
import urllib.request
from urllib.parse import unquote, urlencode

import fastavro
import msgpack
import numpy as np
import pytest

from streamfilter.config.output import OutputSettings
from streamfilter.wire.output.records import RecordEncoder, decode, event_type, row_type
from streamfilter.wire.output.rows import milliseconds
from streamfilter.wire.output.template import Labels, as_array
from streamfilter.wire.packed import pack_text
from tests.monitor.rig import started, tool

NAMES = [
    *(
        "plain",
        "a b,c=d",
        'say "hi"',
        "C:\\dir\\",
        "a\\,b",
        "a\\\\b",
        "two\nlines\r",
        "tab\t",
        " Zürich 温室 🌡 ",
    ),
    *("=cmd|' /C calc'!A0", "+1", "-2", "@x", " =1", "#x", "null", "it's; so", "x" * 500),
]
FORMULAS = {"=cmd|' /C calc'!A0", "+1", "-2", "@x", " =1"}
OUTPUT = OutputSettings(layout="rows", schema_id=7, events_schema_id=2**31 - 1)


def sample(record, count=200):
    """Columns with awkward names and numbers, and the same as a list of records."""
    random = np.random.default_rng(0)
    columns = {"model": "my model", "step": np.arange(count) ** 5 + 1, "t": 1.7e9 + np.arange(count) / 4}
    for name, kind in record.fields.items():
        if name not in columns and kind is str:
            names = NAMES + [None] * (name == "sensor")
            columns[name] = Labels(names, random.integers(len(names), size=count))
        elif name not in columns:
            numbers = random.normal(size=count) * 10.0 ** random.integers(-30, 30, count)
            columns[name] = random.choice([*numbers, *[np.nan, np.inf, 0.0, 3.0] * 20], count)
    lists = {
        name: [part] * count if name == "model" else as_array(part).tolist() for name, part in columns.items()
    }
    defined = {name: [None if v in (np.inf,) or v != v else v for v in lists[name]] for name in record.fields}
    return columns, [
        dict(zip(defined, values, strict=True)) for values in zip(*defined.values(), strict=True)
    ]


@pytest.fixture(params=[row_type, event_type])
def record(request):
    return request.param(OUTPUT)


def from_avro(value, record):
    assert value[:5] == b"\0" + record.schema_id.to_bytes(4)
    body = io.BytesIO(value[5:])
    found = fastavro.schemaless_reader(body, fastavro.parse_schema(record.avro_schema()))
    assert body.read() == b""
    return found


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("format", ["json", "msgpack", "avro"])
def test_records_read_back(record, format, single):
    record = record._replace(single=single)
    columns, expected = sample(record)
    read = {"json": json.loads, "msgpack": msgpack.unpackb, "avro": lambda value: from_avro(value, record)}
    encoded = RecordEncoder(record, format).encode(columns)
    for value, wanted in zip(encoded, expected, strict=True):
        found = read[format](value)
        assert (list(found), found["t"]) == (list(wanted), wanted["t"])
        for name, part in wanted.items():
            narrowed = single and type(part) is float
            assert np.float32(found[name]) == np.float32(part) if narrowed else found[name] == part
        assert decode(value, format, record) == [found]


def test_csv_reads_back_and_no_name_is_a_formula(record):
    columns, expected = sample(record)
    encoder = RecordEncoder(record, "csv")
    text = (encoder.header() + encoder.encode(columns).lines()).decode()
    for found, wanted in zip(csv.DictReader(io.StringIO(text, newline="")), expected, strict=True):
        for name, kind in record.fields.items():
            cell = f"'{wanted[name]}" if wanted[name] in FORMULAS else wanted[name]
            assert (kind(found[name]) if found[name] else None) == cell


@pytest.fixture(scope="module")
def influxdb(tmp_path_factory):
    folder = tmp_path_factory.mktemp("influxdb")
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        rpc, http = (f"127.0.0.1:{probe.getsockname()[1]}" for probe in (one, other))
    (folder / "config").write_text(
        f'reporting-disabled = true\nbind-address = "{rpc}"\n[meta]\ndir = "meta"\n[monitor]\n'
        f'store-enabled = false\n[data]\ndir = "data"\nwal-dir = "wal"\n[http]\nbind-address = "{http}"\n'
    )

    def call(route, body=b"", **query):
        with urllib.request.urlopen(f"http://{http}/{route}?{urlencode(query)}", bytes(body), 60) as response:
            return json.loads(response.read() or "{}", parse_int=float)

    with started([tool("influxd"), "-config", "config"], folder / "log", cwd=folder) as process:
        process.wait_for("Listening for signals")
        call("query", q="CREATE DATABASE test")
        yield call


def test_influxdb_stores_every_name_and_number(influxdb, record):
    columns, expected = sample(record)
    encoded = RecordEncoder(record, "influx").encode(columns)
    influxdb("write", encoded.lines(), db="test")
    answer = influxdb("query", db="test", epoch="ms", q=f"SELECT * FROM {record.measurement}")
    (series,) = answer["results"][0]["series"]
    for values, wanted, line in zip(series["values"], expected, encoded, strict=True):
        found = dict(zip(series["columns"], values, strict=True))
        found["t"] = found.pop("time") / 1000
        assert decode(line, "influx", record) == [found]
        for name, value in wanted.items():
            if value and name in ("stream", "sensor", "reason"):
                assert unquote(found[name]) == value
                assert found[name] == value or not value.isprintable() or "\\" in value
            else:
                assert found[name] == ("two lines " if value == "two\nlines\r" else value)


@pytest.mark.parametrize("format", ["avro", "influx"])
def test_names_are_written_alike_from_either_kind_of_column(format):
    record = row_type(OUTPUT)
    encoder, (columns, _) = RecordEncoder(record, format), sample(record, 2)
    for name in ["", *NAMES, *(f"a{chr(code)}b" for code in range(128))]:
        labels, packed = Labels(["plain", name], np.arange(2)), pack_text(["plain", name])
        one, other = (encoder.encode(columns | {"stream": part, "sensor": part}) for part in (labels, packed))
        assert list(one) == list(other)


def test_a_line_without_a_time_has_no_timestamp():
    record = row_type(OutputSettings(layout="rows", fields=("z",)))
    lone = Labels(["s"], np.zeros(3, int))
    columns = {"stream": lone, "model": "m", "sensor": lone, "step": np.arange(3), "z": np.full(3, np.nan)}
    lines = RecordEncoder(record, "influx").encode(columns | {"t": np.array([np.nan, 1e12, -1.5])})
    start = b"streamfilter,model=m,sensor=s,stream=s step="
    assert lines == [start + b"0i", start + b"1i", start + b"2i -1500000000"]


@pytest.mark.parametrize("format", ["json", "msgpack", "avro", "influx"])
@pytest.mark.parametrize("value", [b"garbage", b"\0\0\0\0\7\xff", b"[1]"])
def test_what_was_not_published_is_a_value_error(format, value):
    with pytest.raises(ValueError):
        decode(value, format, row_type(OUTPUT))


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("format", ["json", "msgpack", "avro"])
def test_rows_end_with_their_time_in_whole_milliseconds(format, precision):
    record = row_type(OutputSettings(layout="rows", precision=precision))._replace(schema_id=7)
    times = {1766300000.1236: 1766300000124, 0.0: 0, -1.5: -1500, 8e12: 8 * 10**15, 1e300: None, np.nan: None}
    columns = sample(record, len(times))[0] | {"t_ms": milliseconds(np.array(list(times)))}
    read = {"json": json.loads, "msgpack": msgpack.unpackb, "avro": lambda value: from_avro(value, record)}
    rows = list(map(read[format], RecordEncoder(record, format).encode(columns)))
    assert [repr(row.popitem()) for row in rows] == [repr(("t_ms", wanted)) for wanted in times.values()]
    earlier = row_type(OutputSettings(layout="rows", precision=precision, schema_id=7))
    for row, value in zip(rows, RecordEncoder(earlier, format).encode(columns), strict=True):
        assert {"t_ms": None} | decode(value, format, record)[0] == {"t_ms": None} | row


def test_a_schema_that_the_user_has_registered_gains_no_field_unasked():
    assert "t_ms" not in row_type(OUTPUT).fields
    assert "t_ms" in row_type(OutputSettings(layout="rows", schema_id=7, fields=("t_ms",))).fields
