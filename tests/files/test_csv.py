"""CSV as people save it gives the right readings, or a message that names the cause."""

import csv
import io
from datetime import UTC, datetime

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streamfilter.errors import UsageError
from streamfilter.files import read_batches, source
from tests.wire.feeds import config_of, group

PLAIN = "time,stream,north,south\n2024-03-14T10:00:00,Zürich,21.5,1234.5\n2024-03-15T23:30:00,b c,-0.25,\n"
TEN, LATE = 1710410400.0, 1710545400.0
RIGHT = [("Zürich", TEN, [21.5, 1234.5]), ("b c", LATE, [-0.25, None])]
NAMED = {"m": group(["north", "south"])}
ONE = {"m": group(1)}


@pytest.fixture
def load(tmp_path):
    def load(content, parts=("stream", "t", "y"), models=NAMED, **settings):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        batches = list(read_batches(path, config_of(models, **settings)))
        load.lines = [line for batch in batches for line in batch.record_index]
        load.bad = [letter for batch in batches for letter in batch.dead_letters]
        return [tuple(getattr(r, part) for part in parts) for batch in batches for r in batch.readings]

    return load


def with_dates(first, second):
    return PLAIN.replace("2024-03-14T10:00:00", first).replace("2024-03-15T23:30:00", second)


SEMICOLONS = PLAIN.replace(",", ";")
SAME = {
    "plain": PLAIN,
    "mark": PLAIN.encode("utf-8-sig"),
    **{name: PLAIN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "decomposed": PLAIN.replace("ü", "u\u0308"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "unfinished": PLAIN.strip(),
    "blank rows": PLAIN.replace("\n", "\n\n  \n,,,\n"),
    "semicolons": SEMICOLONS,
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "padded": PLAIN.replace(",", " , "),
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "quoted": "".join('"' + line.replace(",", '", "') + '"\n' for line in PLAIN.splitlines()),
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": "Greenhouse, 2024\n\nExported,2024-04-01\nRows,2\n" + PLAIN,
    "padded title": "Greenhouse,,,\n,,,\n" + PLAIN,
    "groups": "When,Where,Air,Soil\n" + PLAIN,
    "units": PLAIN.replace("south\n", "south\n,,°C,°C\n"),
    "commented header": "# " + PLAIN,
    "header case": PLAIN.replace("time,stream,north,south", "TIME,Stream,North ,SOUTH"),
    "order": "".join(",".join(["7", *line.split(",")[::-1]]) + "\n" for line in PLAIN.splitlines()),
    "decimal comma": SEMICOLONS.replace(".", ","),
    "quoted decimal comma": PLAIN.replace("21.5,1234.5", '"21,5","1234,5"').replace("-0.25", '"-0,25"'),
    "thousands commas": PLAIN.replace("1234.5", '"1,234.5"'),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1234", "1.234"),
    "thousands spaces": PLAIN.replace("1234", "1\u202f234"),
    "minus sign": PLAIN.replace("-0.25", "−0.25").replace("21.5", "２１．５"),
    "brackets": PLAIN.replace("-0.25,", "(0.25),n/a"),
    "trailing minus": PLAIN.replace("-0.25", "0.25-").replace("21.5", "2.15E+01"),
    "day first": with_dates("14/03/2024 10:00", "15/03/2024 23:30"),
    "month first": with_dates("3/14/24 10:00 AM", "3/15/24 11:30:00 PM"),
    "dots": with_dates("14.03.2024 10:00:00", "15.3.2024 23:30:00"),
    "year slashes": with_dates("2024/03/14 10:00", "2024/3/15 23:30"),
    "month names": with_dates("14-Mar-2024 10:00", '"March 15th, 2024 11:30 pm"'),
    "zones": with_dates('"Thu, 14 Mar 2024 11:00:00 +0100"', "2024-03-15 23:30:00 UTC"),
    "digits": with_dates("20240314100000", "20240315233000"),
    "milliseconds": with_dates("1710410400000", "1710545400000"),
    "serial": with_dates("45365.416666667", "45366.979166667"),
    "date and time": with_dates("14/03/2024,10:00", "15/03/2024,23:30").replace("time", "Date,Time"),
    "spread": with_dates("2024,3,14,10,0", "2024,3,15,23,30").replace("time", "year,month,day,hour,minute"),
}


@pytest.mark.parametrize("name", SAME)
def test_ways_to_save_the_same_table(load, name):
    assert load(SAME[name]) == RIGHT
    assert load.bad == []


@pytest.mark.parametrize("name", ["utf-16", "crlf", "quoted", "title"])
def test_reads_may_end_anywhere(load, monkeypatch, name):
    for size in (1, 2, 7):
        monkeypatch.setattr(source, "READ_BYTES", size)
        assert load(SAME[name]) == RIGHT
        assert load.lines == ([6, 7] if name == "title" else [2, 3])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (with_dates("01/02/2024 10:00", "01/03/2024 10:00"), "01/02/2024.*ambiguous.*time_format"),
        ('north,south\n"1,234",5\n', "1,234.*ambiguous.*input.decimal"),
        ("время,north,south\n1,2,3\n".encode("cp1251"), "line 1.*input.encoding"),
        ("Aセキ,north,south\n1,2,3\n".encode("cp932"), "line 1.*input.encoding"),
        ("a,b,c\n1,2,3\n", "takes 2 values.*3 numeric columns.*input.values"),
        ("north,south,North,north\n1,2,3,4\n", "columns 1 and 4"),
        ("time,north,south\n", "no rows"),
        (b"\x1f\x8b\x08\x00", "compressed"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_cannot_be_known_is_said(load, content, words):
    with pytest.raises(UsageError, match=words):
        load(content)


def test_settings_settle_what_is_ambiguous(load):
    content = 'time,Юг\n01/02/2024,"1,234"\n'.encode("cp1251")
    settings = {"encoding": "cp1251", "time_format": "%d/%m/%Y", "values": "юг", "time_zone": "+01:00"}
    assert load(content, decimal=",", **settings) == [("default", 1706742000, 1.234)]
    assert load(content, decimal=".", **settings) == [("default", 1706742000, 1234)]
    with pytest.raises(UsageError, match=r"input\.values.*did you mean 'north'"):
        load(PLAIN, values="nort")


def test_evidence_far_down_the_file_counts(load):
    found = load("time\ty\n" + "01/02/2024\t1,234\n" * 2000 + "13/02/2024\t0,5\n")
    assert found[0] == ("default", datetime(2024, 2, 1, tzinfo=UTC).timestamp(), 1.234)


def test_bad_rows_have_their_line_and_cost_no_others(load):
    rows = [
        "t,stream,y",
        "1,a,about 3",
        '2,"two',
        'lines",2',
        "3,a",
        '4,"a,4',
        "soon,a,5",
        "6,,6",
        "7,a,-200",
    ]
    assert load("\n".join(rows), missing=[-200]) == [("two\nlines", 2, 2), ('"a', 4, 4), ("a", 7, None)]
    assert load.lines == [3, 6, 9]
    assert [letter[:2] for letter in load.bad] == [
        (2, "invalid_value"),
        (5, "wrong_length"),
        (7, "invalid_time"),
        (8, "no_stream"),
    ]


def test_a_row_of_totals_and_a_runaway_line_are_refused(load):
    content = f"label,y\na,1\nb,{'1' * 3_000_000}\nc,2\nTotal,3\n"
    assert load(content, parts=["y"]) == [(1,), (2,)]
    assert [letter[:2] for letter in load.bad] == [(3, "too_large"), (5, "malformed")]


@pytest.mark.parametrize(
    ("content", "models", "expected"),
    [
        ("y\n1\n\nNA\n", ONE, [(None, 1), (None, None)]),
        ("temp\n1,5\n2,5\n", ONE, [(None, 1.5), (None, 2.5)]),
        ("1120\n1160\n", ONE, [(None, 1120), (None, 1160)]),
        ("year,flow\n1871,1120\n", ONE, [(1871, 1120)]),
        ("time,T\n5,21\n", ONE, [(5, 21)]),
        ("timestamp,value,label\n5,21,0\n", ONE, [(5, 21)]),
        (",t,p,q,note\n0,5,1,2,ok\n", NAMED, [(5, [1, 2])]),
        ("t,3,6\n5,,2\n", NAMED, [(5, [None, 2])]),
        ("0,1\n5,6\n", {"m": group(2)}, [(None, [5, 6])]),
        ("t,south,other\n5,1,2\n", NAMED, [(5, {"south": 1})]),
        ("t,y,x\n5,1,2\n", {"m": group(["x", "y"])}, [(5, [2, 1])]),
        ("t,a,b\n5,1,\n", {"m": group({"limit": 4})}, [(5, {"a": 1})]),
    ],
)
def test_columns_are_found_without_settings(load, content, models, expected):
    assert load(content, parts=("t", "y"), models=models) == expected


def test_each_model_gets_its_own_columns(load):
    models = {"one": group(["a", "b"], streams=["1"]), "two": group(["c"])}
    assert load("stream,a,b,c\n1.0,1,2,\n2,,,3\n", models=models) == [
        ("1", None, {"a": 1, "b": 2}),
        ("2", None, {"c": 3}),
    ]


def test_the_optional_parts_go_by_name(load):
    models = {"m": {"kind": "regression", "regressors": ["one", "price"], "V": 1, "W": 0}}
    content = "price,sales,one,exposure,trials,variance\n3,10,1,4,5,6\n"
    parts = ("y", "x", "exposure", "trials", "variance")
    assert load(content, parts=parts, models=models) == [(10, [1, 3], 4, 5, 6)]
    with pytest.raises(UsageError, match="regressor price"):
        load("one,y\n1,2\n", models=models)


def test_long_layout_with_the_settings_of_a_topic(load):
    content = "kind,site,id,c\nair,a,3,1.5\nsoil,a,4,9\n"
    settings = {
        "stream": ["=p", "tags.site"],
        "sensor": "tags.id",
        "values": "fields.c",
        "where": {"kind": "air"},
    }
    assert load(content, parts=("stream", "sensor", "y"), **settings) == [("p/a", "3", 1.5)]


def test_json_lines_and_influx_keep_their_line_numbers(load):
    assert load('junk\n\n{"y": 1}\n# note\nair,s=1 v=2 5\n', format="msgpack") == [
        ("default", None, 1),
        ("air/1", 5, 2),
    ]
    assert (load.lines, [letter.position for letter in load.bad]) == ([3, 5], [1])


@pytest.mark.parametrize(
    ("name", "settings", "first"),
    [
        (
            "beijing_Aotizhongxin.csv",
            {"values": "pm2.5", "stream": "station"},
            ("Aotizhongxin", 1362096000, 4),
        ),
        ("nab_machine_temperature.csv", {}, ("default", 1389030000, 78.45276892)),
        ("santander16.txt", {"values": "temperature"}, ("default", 1437948114, 19.67)),
        ("stbernard-meteo-19.txt", {"values": "Ambient", "stream": "Station"}, ("19", 1189690540, 1.56)),
    ],
)
def test_files_as_their_owners_saved_them(load, shared, name, settings, first):
    content = (shared / "data" / "as-saved" / name).read_bytes()
    found = load(content, models=ONE, **settings)
    assert (len(found), found[0], load.bad) == (len(content.splitlines()) - 1, first, [])


fuzzed = settings(
    max_examples=150, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
PIECES = [
    *',;\t "\n\n\r.-:/(y\0',
    "time",
    "north",
    "1",
    "25",
    "1,234",
    "2024-03-14",
    "1/2/24",
    "23:30",
    "é",
    "9" * 30,
]


@fuzzed
@given(
    start=st.sampled_from([b"", b"time,north,south\n", b"year,month,y\n", b"date;y\n", b"\xff\xfe"]),
    pieces=st.lists(st.sampled_from(PIECES).map(str.encode) | st.binary(max_size=1), max_size=25),
)
def test_any_file_is_read_or_refused_in_words(load, start, pieces):
    content = start + b"".join(pieces)
    try:
        load(content)
    except UsageError as error:
        assert "data.csv" in str(error)
    else:
        assert load.lines == sorted(load.lines)
        assert len({letter.position for letter in load.bad}) == len(load.bad)


@fuzzed
@given(
    rows=st.lists(
        st.tuples(st.text('ab ,;"\n', max_size=4).map("<{}>".format), st.floats(allow_nan=False)), min_size=1
    ),
    separator=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_the_csv_module_writes_is_read_back(load, rows, separator, quoting):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, quoting=quoting).writerows([("stream", "y"), *rows])
    assert load(text.getvalue(), parts=("stream", "y")) == rows


JOINED = {
    "date and hour": "date,hour,y\n2024-03-14,9,1\n2024-03-14,24,2\n",
    "date, hour and minute": "day,hour,minute,y\n2024-03-14,9,0,1\n2024-03-15,0,0,2\n",
    "other names": "Zeit;Tag;y\n09:00;14.03.2024;1\n00:00;15.03.2024;2\n",
    "HHMM": "Date,Time,y\n2024-03-14,900,1\n2024-03-15,0,2\n",
    "compact": "Date,Time,y\n20240314,090000,1\n20240315,000000,2\n",
    "dots": "Date;Time;y\n14/03/2024;09.00.00;1\n15/03/2024;00.00.00;2\n",
    "to the hour": "time,y\n2024031409,1\n2024031500,2\n",
    "short names": "#YY MM DD hh mm y\n#yr mo dy hr mn m\n2024 03 14 09 00 1\n2024 03 15 00 00 2\n",
    "a day in parts": "year,month,day,time,y\n2024,3,14,9:00,1\n2024,3,15,0:00,2\n",
    "zone in the header": '"Date Time, GMT-05:00",y\n2024-03-14 04:00,1\n2024-03-14 19:00,2\n',
    "zone in a column": "time,tz,y\n2024-03-14 04:00,EST,1\n2024-03-14 20:00,EDT,2\n",
    "zone in the cell": "when,y\n2024-03-14 10:00:00 CET,1\nFri Mar 15 02:00:00 CEST 2024,2\n",
    "epoch by another name": "y,sent_at\n1,1710406800000\n2,1710460800000\n",
    "units in the cells": "time,y\n2024-03-14 09:00,1.0 °C\n2024-03-15 00:00,2 °C\n",
    "rows of types": "time,y\nTS,RN\n,Avg\n2024-03-14 09:00,1\n2024-03-15 00:00,2\n".replace(
        ",Avg", "20d,Avg"
    ),
    "another header": "time,y,z\n2024-03-14 09:00,1,7\nz,time,y\n7,2024-03-15 00:00,2\n",
}


@pytest.mark.parametrize("form", JOINED)
def test_times_and_headers_as_loggers_write_them(load, form):
    assert load(JOINED[form], ("t", "y"), ONE) == [(1710406800, 1), (1710460800, 2)]
    assert not load.bad


def test_a_row_of_totals_does_not_make_hours_look_like_minutes(load):
    content = "No,year,month,day,hour,y\n1,2024,3,14,9,1\n2,2024,3,15,0,2\nTotal,4048,6,29,1109,3\n"
    assert load(content, ("t", "y"), ONE) == [(1710406800, 1), (1710460800, 2)]
    assert len(load.bad) == 1


def test_a_zone_that_could_be_several_needs_the_setting(load):
    content = "time,y\n2024-01-14 03:00 CST,1\n"
    assert load(content, models=ONE) == []
    assert "input.time_zone" in load.bad[0].detail
    assert load(content, ("t",), ONE, time_zone="America/Chicago") == [(1705222800,)]


def test_a_time_of_day_rolls_over_at_midnight(load):
    found = load("time,y\n23:58,1\n00:01,1\n23:59,1\n00:02,1\n", ("t",), ONE)
    assert [t / 60 - 1440 for (t,) in found] == [-2, 1, -1, 2]


def test_a_cell_in_another_unit_is_a_bad_row(load):
    assert len(load("time,y\n" + "5,1.5 kW\n" * 600 + "6,900 W\n", models=ONE)) == 600
    assert [letter.reason for letter in load.bad] == ["invalid_value"]


def test_too_many_columns_are_refused_in_a_line(load):
    with pytest.raises(UsageError, match=r"has 20,001 columns, and the limit is 10,000$"):
        load(("1," * 20_000 + "1\n") * 3)
