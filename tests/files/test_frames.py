"""A data frame gives what the commands give for its file."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest

import streamfilter
from tests.files.commands import call

RNG = np.random.default_rng(0)
TIMES = pd.date_range("2026-03-28", periods=600, freq="5min", tz="Europe/Zurich")
VALUES = (20 + RNG.normal(0, 0.1, (600, 1)).cumsum(axis=0) + RNG.normal(0, 0.05, (600, 3))).round(3)
VALUES[450:, 1] = 85
WIDE = pd.DataFrame(VALUES, index=TIMES, columns=["p1", "p2", "p3"])
LONG = WIDE.rename_axis(index="at", columns="probe").stack().rename("c").reset_index().assign(room="lab")


def test_the_config_rows_and_events_are_those_of_the_commands(tmp_path):
    config = streamfilter.init(LONG[:1200])
    rows, events = streamfilter.replay(config, LONG.sample(frac=1, random_state=0).sort_values("probe"))
    first, whole, toml, alarms = (tmp_path / name for name in ("first.csv", "all.csv", "c.toml", "events"))
    LONG[:1200].to_csv(first, index=False)
    LONG.to_csv(whole, index=False)
    toml.write_text(call("init", first).out)
    assert tomllib.loads(config) == tomllib.loads(toml.read_text())
    expected = call("replay", "-c", toml, whole, "--layout", "rows", "--events", alarms).posteriors
    pd.testing.assert_frame_equal(rows, pd.DataFrame(expected), check_dtype=False)
    assert events.detail.tolist() == [json.loads(line)["detail"] for line in alarms.read_text().splitlines()]
    assert set(events.sensor) == {"p2"}
    pd.testing.assert_frame_equal(streamfilter.replay(toml, LONG)[0], rows)


@pytest.mark.parametrize("frame", [WIDE[:400], WIDE.p1, LONG[:1200].set_index(["room", "at", "probe"])])
def test_an_index_serves_as_columns_and_the_frame_is_left_as_it_was(frame):
    before = frame.copy()
    rows, events = streamfilter.replay(streamfilter.init(frame), frame)
    assert frame.equals(before)
    assert (rows.t.iloc[0], len(rows), rows.value.iloc[0]) == (TIMES[0].timestamp(), frame.size, VALUES[0, 0])
    assert events.empty and {"sensor", "reason"} <= set(events)


def test_arguments_override_and_mistakes_are_named():
    tables = tomllib.loads(streamfilter.init(WIDE[:400], values=["p1", "p3"], group=False, missing=-1))
    assert [(own["values"], own["missing"]) for own in tables["input"]] == [("p1", [-1]), ("p3", [-1])]
    with pytest.raises(streamfilter.StreamfilterError, match="the data frame has no column 'p9'"):
        streamfilter.init(WIDE, values="p9")
    with pytest.raises(streamfilter.ConfigError, match="not valid TOML"):
        streamfilter.replay("[input\n", WIDE)
    with pytest.raises(streamfilter.StreamfilterError, match="expected a pandas DataFrame"):
        streamfilter.init(VALUES)


def test_a_config_for_text_of_other_conventions_reads_a_frame():
    config = streamfilter.init(WIDE.p1).replace("[input]", '[input]\ndecimal = ","\ntime_format = "%d.%m.%y"')
    assert streamfilter.replay(config, WIDE.p1)[0].value.tolist() == WIDE.p1.tolist()
