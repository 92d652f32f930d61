"""`init` on simulated feeds, whose layout and variances are known."""

import json
import tomllib

import numpy as np
import pytest

from tests.files.commands import call, start

STEPS, START = 400, 1_766_000_000
TIMES = START + 60 * np.arange(STEPS)


def walks(count, seed=0):
    return 20 + np.random.default_rng(seed).normal(0, 0.2, (STEPS, count)).cumsum(axis=0)


def noisy(levels, seed=1):
    return (levels + np.random.default_rng(seed).normal(0, 0.5, levels.shape)).round(3)


GROUP = noisy(walks(1).repeat(3, axis=1))
UNRELATED = noisy(walks(3))


def table(header, rows):
    return "".join(",".join(map(str, row)) + "\n" for row in [header.split(","), *rows])


def wide(values, header="time,a,b,c"):
    return table(header, ([t, *row] for t, row in zip(TIMES, values, strict=False)))


def long_rows(values, names="abc", phase=7):
    return [
        (int(t) + phase * i, name, float(row[i]))
        for t, row in zip(TIMES, values, strict=True)
        for i, name in enumerate(names)
    ]


@pytest.fixture
def init(tmp_path):
    """Returns the config's tables, having checked that it runs on the file with `robust` appended."""

    def init(content, *options, bad_rows=False):
        data, config = tmp_path / "feed.txt", tmp_path / "feed.toml"
        data.write_bytes(content if isinstance(content, bytes) else content.encode())
        init.outcome = outcome = call("init", data, *options)
        if outcome.code:
            return None, None
        config.write_text(outcome.out + "robust = true\n", encoding="utf-8")
        replayed = call("replay", "-c", config, data)
        assert replayed.posteriors
        assert ("bad row" in replayed.err) == bad_rows
        tables = tomllib.loads(config.read_text(encoding="utf-8"))
        assert tables["defaults"]["robust"] is list(tables["models"].values())[-1]["robust"] is True
        init.streams = {posterior["stream"]: posterior["model"] for posterior in replayed.posteriors}
        return tables["input"], tables["models"]["feed"] if list(tables["models"]) == ["feed"] else tables[
            "models"
        ]

    return init


def assert_is_the_group(model):
    assert (model["kind"], model["interval"], "offset_variance" in model) == ("exchangeable", 60, False)
    assert model["sensor_variance"] == pytest.approx(0.25, rel=0.15)
    assert model["level_variance"] == pytest.approx(0.04, rel=0.4)


def test_a_wide_group_among_other_columns(init):
    humidity = noisy(3 * walks(1, seed=5))[:, 0]
    rows = [[i, t, *GROUP[i], humidity[i], i % 2, "ok"] for i, t in enumerate(TIMES)]
    settings, model = init(table('seq,time,a,b,"c ""°""",rh,flag,note', rows))
    assert [mapping["values"] for mapping in settings] == [["a", "b", 'c "°"'], "rh"]
    group, rh = model.values()
    assert_is_the_group(group)
    assert (rh["kind"], init.streams["rh"]) == ("structural", "rh")
    assert "move together" in init.outcome.err
    assert "Not used: seq (counter), flag (flag), note" in init.outcome.out


@pytest.mark.parametrize(("column", "names"), [("station", [3, 12, 7]), ("wo", "abc"), ("k", [1, 2, 3])])
@pytest.mark.parametrize("phase", [0, 7])
def test_a_long_group(init, column, names, phase):
    settings, model = init(table(f"time,{column},c", long_rows(GROUP, names, phase)))
    assert settings == {"stream": "=default", "sensor": column, "time": "time", "values": "c"}
    assert model["sensors"] == list(map(str, sorted(names)))
    assert_is_the_group(model)


def test_unrelated_series_stay_apart_unless_asked(init):
    content = table("time,station,c", long_rows(UNRELATED))
    settings, model = init(content)
    assert (settings["stream"], model["kind"]) == ("station", "structural")
    assert model["V"] == pytest.approx(0.25, rel=0.15)
    assert init(content, "--group")[0]["sensor"] == "station"
    _, model = init(wide(UNRELATED * [1, 10, 100]))
    assert [model[name]["V"] for name in "abc"] == pytest.approx([0.25, 25, 2500], rel=0.3)


def test_a_short_sample_shows_a_group(init):
    _, model = init(wide(GROUP[:100]))
    assert (model["kind"], model["sensors"]) == ("exchangeable", ["a", "b", "c"])


def test_options_override(init):
    settings, model = init(wide(GROUP), "--separate", "--values", "C", "--values", "a", "--interval", "30")
    assert [mapping["values"] for mapping in settings] == list(model) == ["c", "a"]
    assert (model["c"]["kind"], model["c"]["interval"]) == ("structural", 30)
    settings, model = init(
        table("time,station,c", long_rows(GROUP)), "--stream", "station", "--interval", "0"
    )
    assert ("sensor" in settings, "interval" in model) == (False, False)


def test_groups_at_several_sites_with_their_own_sensors(init):
    other = noisy(walks(1, seed=3).repeat(3, axis=1), seed=4)
    rows = [(*row, "x") for row in long_rows(GROUP)] + [(*row, "z") for row in long_rows(other, "def")]
    settings, model = init(table("time,device_id,c,site", sorted(rows)))
    assert (settings["stream"], settings["sensor"], model["sensors"]) == ("site", "device_id", {"limit": 4})
    assert_is_the_group(model)


def test_steady_differences_become_offsets(init):
    _, model = init(wide(GROUP + np.array([2, 0, -2])))
    assert 1.5 < model["calibration"]["offset"] < 3.5 and "gain" not in model["calibration"]
    assert model["sensor_variance"] == pytest.approx(0.25, rel=0.15)


def test_faults_in_the_sample_do_not_inflate_the_variances(init):
    values = GROUP.copy()
    values[::40, 0], values[100:180, 1], values[5::50, 2] = 123, -1, -200
    settings, model = init(wide(values) + "1,2\n", "--set", "missing=-200", bad_rows=True)
    assert settings["missing"] == [-200]
    assert f"line {STEPS + 2}: wrong_length" in init.outcome.err
    assert_is_the_group(model)


def test_a_log_scale(init):
    _, model = init(wide(np.exp(GROUP - 20)), "--transform", "log")
    assert model["transform"] == "log"
    assert_is_the_group(model)


def telegraf(t, name, y):
    return {"name": "air", "tags": {"host": "h", "probe": name}, "fields": {"c": y}, "timestamp": t * 1000}


@pytest.mark.parametrize(
    ("line", "sensor", "values"),
    [
        (lambda *row: json.dumps(telegraf(*row)), "tags.probe", "fields.c"),
        (lambda t, name, y: f"air,probe={name} c={y} {t}000000000", "tags.probe", "fields.c"),
        (lambda t, name, y: json.dumps([{"bn": "d:", "bt": t, "n": name, "v": y}]), "n", "v"),
        (lambda t, name, y: json.dumps({"schema": {}, "payload": {"ts": t, "id": name, "c": y}}), "id", "c"),
    ],
)
def test_messages_of_other_makers(init, line, sensor, values):
    settings, model = init("".join(line(*row) + "\n" for row in long_rows(GROUP)))
    assert (settings["sensor"], settings["values"]) == (sensor, values)
    assert_is_the_group(model)


@pytest.mark.parametrize(
    ("form", "sensors"), [(list, 3), (lambda y: dict(zip("abc", y, strict=True)), [*"abc"])]
)
def test_native_readings(init, form, sensors):
    messages = [
        {"stream": f"g/{i}", "t": t, "y": form(y)}
        for t, y in zip(TIMES.tolist(), GROUP.tolist(), strict=True)
        for i in (1, 2)
    ]
    settings, model = init("".join(json.dumps(message) + "\n" for message in messages))
    assert (settings, model["sensors"]) == ({"time": "t", "values": "y"}, sensors)
    assert_is_the_group(model)


@pytest.mark.parametrize("order", [lambda row: row[1], lambda row: -row[0], lambda row: row[2]])
def test_a_file_out_of_order_gives_the_same_config(tmp_path, order):
    outcomes = []
    for rows in (long_rows(GROUP), sorted(long_rows(GROUP), key=order)):
        (tmp_path / "feed.csv").write_text(table("time,station,c", rows))
        outcomes.append(call("init", tmp_path / "feed.csv"))
    assert tomllib.loads(outcomes[0].out) == tomllib.loads(outcomes[1].out) != {}
    assert ["replay them with --sort" in outcome.err for outcome in outcomes] == [False, True]


def test_a_misspelt_sensor_is_a_bad_row(init):
    _, model = init(table("time,station,c", long_rows(GROUP)).replace(",a,", ",A.,", 1), bad_rows=True)
    assert model["sensors"] == ["a", "b", "c"]


def test_a_repeated_hour_is_allowed_for(init):
    times = np.where(np.arange(STEPS) < 200, TIMES, TIMES - 3600)
    _, model = init(table("time,c", zip(times, GROUP[:, 0], strict=True)))
    assert model["late_tolerance"] == 3600


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (wide(GROUP[:2, :1], "time,a"), [], "too little data"),
        (wide(np.ones((50, 1)), "time,a"), [], "constant"),
        (table("time,a", zip(TIMES, range(STEPS), strict=True)), [], "a: counter"),
        ("time,note\n1,a\n2,b\n", [], "no column of measurements"),
        ("date,a\n01/02/2024,1\n01/03/2024,2\n", [], "--set"),
        (wide(GROUP), ["--values", "d"], "no column 'd'"),
        (wide(GROUP), ["--set", "decimals=,"], "did you mean 'decimal'"),
        (wide(-GROUP), ["--transform", "log"], "no logarithm"),
        ("a\n1\n2\n4\n", ["--interval", "5"], "needs times"),
        ("", [], "no readings"),
        (table("time,station,c", long_rows(GROUP, "юга")).encode("cp1251"), [], "input.encoding"),
    ],
    ids=range(11),
)
def test_mistakes_are_named(init, content, options, words):
    init(content, *options)
    assert (init.outcome.code, init.outcome.out) == (2, "")
    assert words in init.outcome.err.partition("error: ")[2]


def test_from_a_pipe_with_no_times():
    with start("init", "-") as child:
        out, _ = child.communicate(table("a,b,c", GROUP).encode())
    model = tomllib.loads(out.decode())["models"]["feed"]
    assert_is_the_group({"interval": 60} | model)
    assert "interval" not in model
