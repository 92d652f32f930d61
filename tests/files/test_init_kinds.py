"""`init` on the layouts that loggers, clients and libraries write, and on series that only look alike."""

import json
import tomllib
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from streamfilter.config import parse_config
from streamfilter.files import read_batches
from tests.files.commands import call

STEPS = 240
RNG = np.random.default_rng(8)
TIMES = [1_773_532_800 + 900 * k for k in range(STEPS)]  # From 15 March 2026.
WALK = 4 * np.sin(np.arange(STEPS) / 15) + RNG.normal(0, 0.15, STEPS).cumsum()
A, B = ((level + RNG.normal(0, 0.2, STEPS).cumsum()).round(2).tolist() for level in (20, 55))


def follower(level):
    return (level + WALK + RNG.normal(0, 0.05, STEPS)).round(2).tolist()


def at(t, form="%Y-%m-%dT%H:%M:%SZ"):
    return datetime.fromtimestamp(t, UTC).strftime(form)


def lines(make, header=None):
    made = [make(k, *own) for k, own in enumerate(zip(TIMES, A, B, strict=True))]
    flat = [line for own in made for line in (own if isinstance(own, tuple) else [own])]
    return "\n".join([*filter(None, [header]), *(x if isinstance(x, str) else json.dumps(x) for x in flat)])


def series(values):
    return list(zip(TIMES, values, strict=True))


@pytest.fixture
def understood(tmp_path):
    """For each stream, the times and values that the config for `content` reads from it, or from `later`."""

    def understood(content, *options, later=None):
        (path := tmp_path / "feed").write_text(content)
        understood.outcome = outcome = call("init", path, *options)
        if outcome.code:
            return outcome.err
        understood.tables, found = tomllib.loads(outcome.out), {}
        path.write_text(later or content)
        for batch in read_batches(path, parse_config(understood.tables)):
            assert not batch.dead_letters
            for reading in batch.readings:
                found.setdefault(reading.stream, []).append((reading.t, reading.y))
        return found

    return understood


DATES = [
    *("%y/%m/%d %H:%M", "%y-%m-%d %H:%M:%S", "%y.%m.%d %H:%M", "%d/%m/%y %H:%M", "%d.%m.%y %H:%M"),
    *("%m/%d/%y %I:%M:%S %p", "%m/%d/%Y, %I:%M:%S %p", "%a %b %d %Y %H:%M:%S GMT+0000 (Greenwich Mean Time)"),
]


@pytest.mark.parametrize("form", DATES)
def test_dates_in_a_table_and_in_messages(understood, form):
    assert understood(lines(lambda k, t, a, b: f"{at(t, form)};{a}", "when;c")) == {"default": series(A)}
    assert understood(lines(lambda k, t, a, b: {"when": at(t, form), "c": a})) == {"default": series(A)}


def test_a_short_years_order_is_written_down_for_files_that_do_not_show_it(understood):
    content = lines(lambda k, t, a, b: f"{at(t, '%y/%m/%d,%H:%M')},{a}", "date,time,c")
    one_day = "\n".join(content.splitlines()[:50])
    assert understood(content, later=one_day) == {"default": series(A)[:49]}
    assert '"%d/%m/%y %H:%M" or "%y/%m/%d %H:%M"' in understood(one_day)
    assert "time_format" in understood(
        lines(lambda k, t, a, b: {"at": at(TIMES[0] + k, "%d/%m/%y %X"), "c": a})
    )


def test_a_midnight_shows_which_number_is_the_day(understood):
    content = lines(lambda k, t, a, b: f"{at(t - 12 * 86_400, '%m/%d/%Y %H:%M')},{a}", "when,c")
    assert understood(content)["default"][-1] == (TIMES[-1] - 12 * 86_400, A[-1])


def local(t):
    return at(t, "%Y-%m-%d %H:%M:%S")


FRAME = pd.DataFrame({"c": A}, index=pd.to_datetime(TIMES, unit="s"))
TABLES = {
    "pandas": FRAME.to_csv(),
    "a pandas series": FRAME["c"].rename(None).to_csv(),
    "pandas, with its row numbers": FRAME.reset_index(names="at").to_csv(),
    "R's write.csv": lines(lambda k, t, a, b: f'"{local(t)}",{a}', '"","c"'),
    "R's write.table": lines(lambda k, t, a, b: f'"{local(t)}" {a} 7', '"c" "height"'),
    "R's numbered rows": lines(lambda k, t, a, b: f'"{k + 1}" "{local(t)}" {a}', '"at" "c"'),
    "a serial number in the first row": lines(
        lambda k, t, a, b: f"{k + 1},{local(t)},{a},8.0" + ",0123456" * (k == 0), "Van 4,When,C,Limit,Serial"
    ),
    "events in the last row": lines(
        lambda k, t, a, b: f"{k + 1},{local(t)},{a}" + ",Logged,Logged" * (k == STEPS - 1),
        '"Plot Title: shed"\n"#","Date Time, GMT+00:00","Temp, °C (S/N: 12)","Stopped","End Of File"',
    ),
    "a title over such a header": lines(
        lambda k, t, a, b: f"{k + 1},{local(t)},{a}" + ",0123456" * (k == 0), "Report,,,\nVan 4,When,C,Serial"
    ),
    "an unnamed last column": lines(lambda k, t, a, b: f"{a},{local(t)}", "c,"),
    "a hash": lines(lambda k, t, a, b: f"{t},{a}", "#time,c"),
    "a hash among comments": lines(lambda k, t, a, b: f"{t};{a}", "# rig: 4\n# rate: 1, 2\n## time;c\n# go"),
    "a hash and spaces": lines(lambda k, t, a, b: f"{t} {a}" + "\n# restarted" * (k == 9), "# time c"),
    "means": lines(lambda k, t, a, b: f"Average,{at(t)},{a}", "Statistic,Time,c"),
    "sums": lines(lambda k, t, a, b: f"Sum,{t},{a}", "stat,time,c"),
}


@pytest.mark.parametrize("layout", TABLES)
def test_tables_of_one_series(understood, layout):
    assert understood(TABLES[layout]) == {"default": series(A)}
    assert understood.tables["input"]["values"][0] in "cCT0"


@pytest.mark.parametrize(
    "line", ["{0} {1} {2}", "{0} : {1} : {2}", "{0}\t{1}\t{2}", "{0} | {1} | {2}", "{0},{1},{2}"]
)
@pytest.mark.parametrize("time", [at, local, "{}.000000000".format])
def test_dumps_of_mqtt_topics(understood, line, time):
    def dump(k, t, a, b):
        payloads = {
            "mode": "Grid Mode",
            "air": a,
            "air/unit": "C",
            "tank": b,
            "pump": ("ON", "OFF")[k % 3 > 0],
        }
        return tuple(line.format(time(t), f"home/{topic}", own) for topic, own in payloads.items())

    assert understood(lines(dump)) == {"home/air": series(A), "home/tank": series(B)}


def test_a_unit_with_a_slash_is_no_topic(understood):
    assert understood(lines(lambda k, t, a, b: f"{at(t)} {a} m/s {b}")) == {"2": series(A), "4": series(B)}


def test_a_config_that_numbers_a_dumps_columns_reads_it(tmp_path):
    (path := tmp_path / "dump").write_text(f"{TIMES[0]} a/b 1.5\n{TIMES[1]} a/b 2.5\n")
    model = {"kind": "dlm", "F": 1, "G": 1, "V": 1, "W": 1}
    config = parse_config({"input": {"time": "1", "stream": "2", "values": "3"}, "models": {"m": model}})
    (batch,) = read_batches(path, config)
    assert [(r.stream, r.t, r.y) for r in batch.readings] == [("a/b", TIMES[0], 1.5), ("a/b", TIMES[1], 2.5)]


def grouped(understood, long, **columns):
    """Tell whether any of these series share a model of a group."""
    rows = list(zip(TIMES, *columns.values(), strict=True))
    if long:
        cells = [f"{t},plant,{name},{y}" for t, *own in rows for name, y in zip(columns, own, strict=True)]
        understood("\n".join(["time,site,sensor,c", *cells]))
    else:
        understood("\n".join(",".join(map(str, row)) for row in [("time", *columns), *rows]))
    return "exchangeable" in [model["kind"] for model in understood.tables["models"].values()]


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize(
    "levels",
    [
        {"t1": 45, "t2": 37},
        {"boiler": 70, "radiator": 64},
        {"supply": 40, "return": 39.5},
        {"tempIn": 20, "tempOut": 19.5},
        {"air": 21, "air_setpoint": 21},
        {"kitchen": 21, "bedroom": 20.8},
        {"c_min": 20, "c_max": 20.5},
    ],
    ids="/".join,
)
def test_unlike_series_are_kept_apart(understood, long, levels):
    assert not grouped(understood, long, **{name: follower(level) for name, level in levels.items()})


@pytest.mark.parametrize("long", [False, True])
def test_like_sensors_stay_together_through_a_fault(understood, long):
    faulty = np.array(follower(20.3)) + np.where(np.arange(STEPS) > 100, 9, 0)
    assert grouped(understood, long, shelf=follower(20), door=follower(20.4))
    assert grouped(understood, long, p1=follower(20), p2=faulty.round(2).tolist())


def test_a_set_point_is_no_faulty_member_of_a_group(understood):
    sensors = {f"air{k}": follower(20) for k in range(3)}
    assert not grouped(understood, True, **sensors, target=follower(20))
    assert grouped(understood, False, **sensors, target=follower(20))
    assert [own["values"] for own in understood.tables["input"]] == [list(sensors), "target"]


NAMED = {
    "a union": lambda name, t, y: {"oven": {"string": name}, "ts": {"long": t}, "c": {"double": y}},
    "a field of no known name": lambda name, t, y: {"cooler": name, "ts": t, "c": y, "mode": "eco"},
    "an address": lambda name, t, y: {"addr": name, "ts": t, "c": y},
    "an id beside a name": lambda name, t, y: {
        "deviceName": f"n{t // 10**5}",
        "devEui": name,
        "ts": t,
        "c": y,
    },
    "an id in a slot": lambda name, t, y: {
        "Time": t,
        f"DS18B20-{t // 10**5}": {"Id": name, "C": y},
        "Unit": "C",
    },
    "a commented header": None,
}


@pytest.mark.parametrize("form", NAMED)
def test_a_sensor_keeps_its_name_and_a_newcomer_gets_its_own(understood, form):
    make, header = (
        (NAMED[form], None) if NAMED[form] else (lambda *own: "{},{},{}".format(*own), "#sensor,ts,c")
    )
    first = lines(lambda k, t, a, b: make("left", t, a), header)
    later = lines(lambda k, t, a, b: (make("left", t, a), make("right", t, b)), header)
    assert understood(first, later=later) == {"left": series(A), "right": series(B)}


def test_a_device_that_is_alone_so_far_is_kept_beside_its_channels(understood):
    def make(*devices):
        return lambda k, t, a, b: tuple(f"{t},{own},{n},{y}" for own in devices for n, y in enumerate((a, b)))

    found = understood(lines(make(81), "ts,id,channel,c"), later=lines(make(81, 7), "ts,id,channel,c"))
    assert list(found) == ["81/0", "81/1", "7/0", "7/1"]


def test_an_address_that_is_given_anew_names_nothing(understood):
    content = lines(lambda k, t, a, b: {"devAddr": f"ab{k // 90}", "devEui": "e1", "ts": t, "c": a})
    assert understood(content) == {"e1": series(A)}


def test_a_state_that_alternates_and_a_date_in_digits_name_nothing(understood):
    assert understood(lines(lambda k, t, a, b: f"{t},{a},{('on', 'off')[k % 2]}", "ts,c,pump")) == {
        "default": series(A)
    }
    assert "time_format" in understood(
        lines(lambda k, t, a, b: f"{at(t, '%y%m%d,%H%M%S')},{a}", "date,time,c")
    )


def test_bare_numbers_among_json_in_a_dump(understood):
    content = lines(lambda k, t, a, b: (f'{at(t)} x/air {{"c": {a}}}', f"{at(t)} x/tank {b}"))
    assert understood(content) == {"x/air/c": series(A), "x/tank/value": series(B)}


@pytest.mark.parametrize("form", ["[%Y-%m-%d %H:%M:%S]", "%a %b %d %H:%M:%S %Y"])
def test_a_dump_with_spaces_in_its_times_and_topics(understood, form):
    content = lines(lambda k, t, a, b: (f"{at(t, form)} z/Big shed/c {a}", f"{at(t, form)} z/tank {b}"))
    assert understood(content) == {"z/Big shed/c": series(A), "z/tank": series(B)}


def test_a_boolean_tells_series_apart(understood):
    content = lines(lambda k, t, a, b: ({"ts": t, "wet": True, "c": a}, {"ts": t, "wet": False, "c": b}))
    assert understood(content) == {"true": series(A), "false": series(B)}


@pytest.mark.parametrize(
    ("field", "good", "bad"),
    [
        ("Quality", "Good", "BadCommunicationError"),
        ("quality", 192, 0),
        ("qc_flag", 1, 4),
        ("valid", True, False),
        ("c_valid", 1, 0),
        ("status", "ok", "fault"),
        ("error", False, True),
        ("errorCode", 0, 17),
        ("q", True, False),
        ("flag", "ok", "invalid"),
    ],
)
def test_marks_of_quality_are_found_even_if_all_are_good(understood, field, good, bad):
    def feed(is_bad, as_table):
        def make(k, t, a, b):
            own = {"ts": t, "c": 0.5 if is_bad(k) else a, field: bad if is_bad(k) else good}
            return ",".join(map(str, own.values())) if as_table else own

        return lines(make, f"ts,c,{field}" if as_table else None)

    expected = {"default": series([None if 50 < k < 90 else a for k, a in enumerate(A)])}
    for as_table in (False, True):
        faulty = feed(lambda k: 50 < k < 90, as_table)
        assert understood(faulty) == expected
        assert understood(feed(lambda k: False, as_table), later=faulty) == expected


def test_marks_that_only_their_values_or_their_parts_explain(understood):
    expected = {"default": series([a if k % 9 else None for k, a in enumerate(A)])}
    assert (
        understood(lines(lambda k, t, a, b: f"{t},{a},100" if k % 9 else f"{t},0,3", "ts,c,status"))
        == expected
    )

    def nested(k, t, a, b):
        return {"ts": t, "Value": {"Body": a} | ({} if k % 9 else {"StatusCode": {"Symbol": "BadTimeout"}})}

    assert understood(lines(nested)) == expected


def test_a_mark_speaks_only_for_its_own_value(understood):
    content = lines(
        lambda k, t, a, b: f"{t},{a},{'Bad' if k == 7 else 'Good'},{b},{k * k % 11 % 4 + 1}",
        "ts,a,a_quality,b,air_quality",
    )
    found = understood(content)
    assert (found["a"][7], found["b"], len(found["air_quality"])) == ((TIMES[7], None), series(B), STEPS)


def test_units_in_messages(understood):
    wide = lines(
        lambda k, t, a, b: {"ts": t, "temp": f"{a} °C".replace(".", ","), "press": f"{round(100 * b)}hPa"}
    )
    assert understood(wide) == {"temp": series(A), "press": series([round(100 * b) for b in B])}
    long = lines(
        lambda k, t, a, b: {"ts": t, "all": [{"id": "x", "val": f"{a}%"}, {"id": "y", "val": f"{b} mph"}]}
    )
    assert understood(long) == {"x": series(A), "y": series(B)}


TOTAL = (700 + np.cumsum(RNG.exponential(0.2, STEPS) * (np.arange(STEPS) % 96 > 40))).round(3).tolist()


def test_states_switches_and_totals_among_measurements_are_passed_over(understood):
    entities = {"door": ["on", "off"] * STEPS, "relay": [0, 0, 1] * STEPS, "water": TOTAL, "air": A}
    rows = [f"{name},{y},{at(t)}" for name, own in entities.items() for t, y in zip(TIMES, own, strict=False)]
    assert understood("\n".join(["entity_id,state,last_changed", *rows])) == {"air": series(A)}
    assert "door (states), relay (a switch), water (a total)" in understood.outcome.err


def test_a_total_beside_a_measurement_is_left_out(understood):
    assert understood(lines(lambda k, t, a, b: {"ts": t, "value": TOTAL[k], "c": a})) == {
        "default": series(A)
    }
    assert "value (total)" in understood.outcome.out


@pytest.mark.parametrize(("header", "options"), [("ts,litres", []), ("ts,litres,c", ["--values", "litres"])])
def test_a_total_that_is_alone_or_asked_for_is_filtered_as_its_rate(understood, tmp_path, header, options):
    totals = [round(total - TOTAL[150] * (k > 150), 3) for k, total in enumerate(TOTAL)]
    understood(lines(lambda k, t, a, b: f"{t},{totals[k]}" + f",{a}" * bool(options), header), *options)
    (config := tmp_path / "c.toml").write_text(understood.outcome.out)
    rows = call("replay", "-c", config, tmp_path / "feed", "--layout", "rows").posteriors
    rates = {t: 4 * (TOTAL[k] - TOTAL[k - 1]) for k, t in enumerate(TIMES) if k not in (0, 151)}
    assert {row["t"]: row["value"] for row in rows} == pytest.approx(rates)


def test_an_export_that_lacks_columns_is_read_for_the_rest(understood, capsys):
    p1, p2 = follower(20), follower(20.2)
    first = lines(lambda k, t, a, b: f"{t},{p1[k]},{p2[k]},{b}", "time,p1,p2,rh")
    assert understood(first, later=lines(lambda k, t, a, b: f"{t},{p2[k]}", "time,p2")) == {
        "p1+p2": series([[None, y] for y in p2])
    }
    warnings = capsys.readouterr().err
    assert "no column p1 of input.values" in warnings and "no column 'rh'" in warnings


def test_it_says_what_each_column_is_and_what_the_span_is_too_short_for(understood):
    understood("\n".join(lines(lambda k, t, a, b: f"{k},{t},{a}", "n,when,c").splitlines()[:41]))
    said = " ".join(understood.outcome.err.split())
    assert "spans 10.0 hours, from 2026-03-15 00:00:00 to 2026-03-15 09:45:00 UTC" in said
    assert "too short to show a whole day and night" in said
    assert "when time its numbers run as dates do" in said and "n not used: counter" in said
