"""pandas objects, masks and pickles in the Python API. Plain arrays are the reference."""

import datetime
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamfilter import Filter, ReadingError, fit

SETTINGS = {"sensor_variance": [0.01, 4], "level_variance": 0.01, "interval": 60}
RANDOM = np.random.default_rng(1)
SECONDS = 1767225600.0 + np.cumsum(RANDOM.integers(1, 200, 40))
TIMES = pd.to_datetime(SECONDS, unit="s")
Y = RANDOM.normal([20, 21], 1, (40, 2))
Y[5, 0] = Y[9, 1] = np.nan
WIDE = pd.DataFrame({"south": Y[:, 1], "north": Y[:, 0]}, index=TIMES)
FLAT = WIDE.reset_index(names="when")


def group(**changes):
    return Filter("exchangeable", **{"sensors": ["north", "south"]} | SETTINGS | changes)


def assert_same(posterior, expected):
    assert_allclose(posterior.state.mean, expected.state.mean, rtol=1e-12)
    assert_allclose(posterior.state.var, expected.state.var, rtol=1e-9)


CALLS = {
    "index": (WIDE, {}),
    "zone": (WIDE.tz_localize("UTC").tz_convert("Asia/Kolkata"), {}),
    **{unit: (WIDE.set_axis(TIMES.as_unit(unit).tz_localize("UTC")), {}) for unit in ("s", "ms", "us", "ns")},
    "periods": (WIDE.to_period("s"), {}),
    "timedeltas": (WIDE.set_axis(TIMES - TIMES[0]), {}),
    "only time column": (FLAT, {}),
    "named column": (FLAT.assign(other=TIMES[0]), {"t": "when"}),
    "milliseconds": (FLAT.assign(when=SECONDS * 1000), {"t": "when"}),
    "iso text": (FLAT.drop(columns="when").assign(time=[t.isoformat() + "Z" for t in TIMES]), {}),
    "shuffled times": (FLAT[["north", "south"]], {"t": FLAT.when.sample(frac=1, random_state=0)}),
    "datetimes": (Y, {"t": [datetime.datetime.fromtimestamp(t, datetime.UTC) for t in SECONDS]}),
    "spare columns": (WIDE.assign(note="x", battery=3.0), {}),
    "nullable": (WIDE.convert_dtypes(), {}),
    "objects": (WIDE.convert_dtypes().astype(object), {}),
    "unlabelled": (pd.DataFrame(Y), {"t": SECONDS}),
    "map": ({"south": Y[:, 1], "north": Y[:, 0], "t": SECONDS}, {}),
    "records": (FLAT.to_records(index=False), {}),
    "masked": (np.ma.array(np.nan_to_num(Y, nan=-999), mask=np.isnan(Y)), {"t": SECONDS}),
    "masked rows": (list(np.ma.array(np.nan_to_num(Y, nan=-999), mask=np.isnan(Y))), {"t": SECONDS}),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_table_gives_what_plain_arrays_give(name):
    y, others = CALLS[name]
    assert_same(group().run(y, **others), group().run(Y, t=SECONDS))
    assert_same(group().smooth(y, **others), group().smooth(Y, t=SECONDS))


def test_fit_reads_labels_and_zones():
    found = fit(group(), CALLS["zone"][0], estimate=["level_variance"])
    assert found.loglik == pytest.approx(fit(group(), Y, t=SECONDS, estimate=["level_variance"]).loglik)


@pytest.mark.parametrize("sensors", [["north", "south"], {"limit": 3}])
@pytest.mark.parametrize("form", ["usual names", "own names", "index", "series"])
def test_a_long_table_gives_what_its_rows_give_one_by_one(sensors, form):
    long = FLAT.melt("when", var_name="sensor").sort_values("when", kind="stable")
    long = pd.concat([long.assign(stream=7), long[1:].assign(stream=8)])
    y, others = {
        "usual names": (long, {}),
        "own names": (
            long.set_axis(["when", "id", "temp", "room"], axis=1),
            {"sensor": "id", "stream": "room"},
        ),
        "index": (long.set_index(["stream", "sensor", "when"]).value, {}),
        "series": (long.value, {"sensor": long.sensor, "stream": long.stream, "t": long.when}),
    }[form]
    at_once, singly = (group(sensors=sensors, sensor_variance=1) for _ in range(2))
    levels = [
        singly.update(row.value, sensor=row.sensor, stream=row.stream, t=row.when).state.mean
        for row in long.itertuples()
    ]
    assert_allclose(at_once.run(y, **others).state.mean, levels, rtol=1e-12)
    assert at_once.sensors(8) == singly.sensors("8") == ("north", "south")


def test_regressors_and_rows_go_by_label():
    def regression():
        return Filter("regression", regressors=["price", "temp"], V=0.01)

    table = pd.DataFrame(RANDOM.normal(size=(30, 2)), columns=["temp", "price"])
    table["y"] = 2 * table.price - table.temp
    for y, x in ((table.y, table[["temp", "price"]]), (table, None), (table.y, table[::-1])):
        assert_allclose(regression().run(y, x=x).state.mean[-1], [2, -1], atol=1e-9)
    singly = regression()
    for _, row in table.iterrows():
        singly.update(row.y, x=row[["temp", "price"]])
    assert_allclose(singly.forecast(30, x=table).signal.mean[:, 0], table.y, atol=1e-9)


def test_update_takes_rows_masks_and_missing_values():
    expected = group().run(Y, t=SECONDS).state.mean
    by_row, masked, listed = group(), group(), group()
    for k, (time, row) in enumerate(WIDE.convert_dtypes().iterrows()):
        values = np.ma.array(np.nan_to_num(Y[k]), mask=np.isnan(Y[k]))
        assert by_row.update(row).state.mean == expected[k]
        assert masked.update(values, t=time.to_datetime64()).state.mean == expected[k]
        assert listed.update([row.north, row.south], t=time).state.mean == expected[k]


def test_unnamed_sensors_take_columns_by_position():
    assert_same(group(sensors=2).run(WIDE[["north", "south"]]), group().run(Y, t=SECONDS))
    lone = Filter("structural", V=1, level_variance=1)
    lone.run(WIDE[["north"]], stream="north")
    assert list(lone.export_states()) == ["north"]


@pytest.mark.parametrize(
    ("y", "others", "words"),
    [
        (WIDE.rename(columns={"north": "nort"}), {}, "'nort', which is not a sensor; did you mean 'north'"),
        (WIDE.set_axis(["north", "north"], axis=1), {}, "'north' twice"),
        (FLAT.assign(other=TIMES), {}, "times in when and other; choose one"),
        (FLAT, {"t": "wen"}, "no column 'wen'; did you mean 'when'"),
        (WIDE, {"t": pd.Series(SECONDS, index=TIMES + pd.Timedelta(days=9))}, "index of t does not match"),
        (WIDE.assign(stream=None), {}, "row 0: the stream is missing"),
        (WIDE.assign(north="warm"), {}, "'north' of y is not an array of numbers"),
        (WIDE.assign(sensor="north"), {}, "expected one column of values"),
        (WIDE.north, {"sensor": "east"}, "no sensor 'east'"),
        (Y, {"t": ["01/02/2026"] * 40}, "t is not seconds, datetimes or ISO 8601"),
        (Y * 1j, {"t": SECONDS}, "complex"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(y, others, words):
    with pytest.raises(ReadingError, match=words):
        group().run(y, **others)


def test_a_refused_table_admits_no_sensor():
    fleet = group(sensors={"limit": 2}, sensor_variance=1)
    fleet.run(WIDE[["north"]])
    before = fleet.export_states()
    with pytest.raises(ReadingError, match="one more than the 2 sensors"):
        fleet.run(WIDE.assign(east=1.0))
    assert (fleet.export_states(), fleet.sensors()) == (before, ("north",))


@pytest.mark.parametrize(
    ("original", "y"),
    [
        (group(robust=True, covariance="full"), [20, 21]),
        (group(sensors={"limit": 3}, sensor_variance=1), {"b": 20, "a": 21}),
        (Filter("structural", family="poisson", level_variance=0.01), 3),
        (Filter("nonlinear", h=lambda state: state**2, V=1, W=1, m0=[1], C0=1), 2),
    ],
)
def test_every_filter_pickles_and_carries_on(original, y):
    original.update(y, t=0, stream=7)
    copy = pickle.loads(pickle.dumps(original))
    ours, theirs = (one.update(y, t=60, stream="7") for one in (original, copy))
    assert_array_equal(pickle.loads(pickle.dumps(theirs)).signal.mean, ours.signal.mean)
    assert (theirs.step, copy.export_states()) == (2, original.export_states())


def test_pandas_is_not_needed():
    script = "import sys, streamfilter as s; s.Filter('dlm', F=1, G=1, V=1, W=1).run([1, None]); "
    assert (
        subprocess.run([sys.executable, "-c", script + "sys.exit('pandas' in sys.modules)"]).returncode == 0
    )
