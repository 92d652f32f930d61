"""The state record: what survives a change of settings, and what is refused."""

import base64
import json
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamfilter import StateError
from streamfilter.config import parse_config
from streamfilter.engine import Engine
from streamfilter.state import record
from streamfilter.state.record import FORMAT, SECTIONS, UPGRADES
from tests.engine.rig import GROUP, engine_for, posteriors, process

READING = {"y": {"a": 1.0, "b": 2.0}, "t": 100.0}
FORMAT_1 = json.loads((Path(__file__).parent / "state_format_1.json").read_text())


def stored(model=GROUP):
    engine = engine_for(model)
    posteriors(engine, READING, READING)
    return engine.take_states()


@pytest.mark.parametrize("case", FORMAT_1, ids=lambda case: case["name"])
def test_format_1_opens_whole(case):
    """The file holds records as format 1 wrote them, and what came next. It must never be regenerated."""
    engine = engine_for(case["model"], [(b"s", base64.b64decode(case["state"]))])
    diagnostics = engine.models[0].diagnostics(slice(1))
    np.testing.assert_allclose(diagnostics.bias[0], np.array(case["bias"], dtype=float), rtol=1e-9)
    assert diagnostics.suspect[0].tolist() == case["suspect"]
    for actual, expected in zip(posteriors(engine, *case["readings"]), case["posteriors"], strict=True):
        for field, value in expected.items():
            assert (
                actual[field]["mean"] if field in ("state", "offset") else actual[field]
            ) == pytest.approx(value)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"sensor_variance": 9, "level_variance": 1, "spread_variance": 1}),
        ({}, {"robust": True, "interval": 60}),
        ({"robust": True, "interval": 60}, {}),
        ({}, {"sensors": ["a", "b", "renamed"]}),
        ({"sensors": {"limit": 2}}, {"sensors": {"limit": 5}}),
    ],
)
def test_these_changes_keep_the_state(before, after):
    engine = engine_for(models={"renamed": GROUP | after}, states=stored(GROUP | before))
    variance = 0.125 if "interval" in before else 0.135 * 0.125 / 0.26
    assert engine.latest("s")["state"] == {"mean": [1.5], "var": [pytest.approx(variance)]}
    assert posteriors(engine, READING)[0]["step"] == 3


def test_a_group_with_offsets_can_be_given_room_for_more_sensors():
    small = GROUP | {"sensors": {"limit": 2}, "offset_variance": 0, "robust": True, "interval": 1}
    large, third = small | {"sensors": {"limit": 4}}, {"y": {"c": 1.7}, "t": 101.0}
    grown = posteriors(engine_for(large, stored(small)), third)
    assert grown == posteriors(engine_for(large), READING, READING, third)[2:]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"trend": "linear", "slope_variance": 1}, "states was 1 and is now 2"),
        ({"sensors": ["a", "b"]}, "sensors was 3 and is now 2"),
        ({"transform": "log"}, "transform was not set and is now log"),
        ({"scale": {}}, "scale"),
    ],
)
def test_a_change_of_shape_is_refused_unless_a_reset_is_chosen(change, words):
    with pytest.raises(StateError, match=f"'s'.*{words}.*on_shape_change"):
        engine_for(GROUP | change, stored())
    engine = engine_for(GROUP | change | {"on_shape_change": "reset"}, stored())
    assert engine.take_states() == [(b"s", None)]
    assert posteriors(engine, READING)[0]["step"] == 1


def test_only_a_streams_last_record_counts():
    old = stored(GROUP | {"scale": {}})
    for last, size in ((stored(), 1), ([(b"s", None)], 0)):
        engine = Engine(parse_config({"models": {"m": GROUP}}))
        for states in (old, last):
            engine.restore(states)
        engine.finish_restore()
        assert len(engine) == size


def test_a_state_that_no_model_matches_is_left_alone():
    engine = engine_for(GROUP | {"streams": "other"}, stored())
    assert process(engine, READING).dead_letters[0].reason == "unmatched_stream"
    assert engine.take_states() == []


@pytest.mark.parametrize("model", [GROUP, GROUP | {"on_shape_change": "reset"}, GROUP | {"streams": "other"}])
def test_a_newer_format_is_refused(model):
    with pytest.raises(StateError, match=f"format {FORMAT + 1}, from a newer streamfilter"):
        engine_for(model, [(b"s", msgpack.dumps([FORMAT + 1, {"anything": "at all"}]))])


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.data())
def test_a_damaged_record_is_refused_or_works(data):
    value = bytearray(stored(GROUP | {"robust": True, "interval": 1})[0][1])
    value[data.draw(st.integers(0, 200))] = data.draw(st.integers(0, 255))
    try:
        engine = engine_for(
            GROUP, [(b"s", bytes(value[: data.draw(st.sampled_from([None, None, 0, 9, 300]))]))]
        )
    except StateError as error:
        assert "'s'" in str(error)
    else:
        result = process(engine, READING)
        assert len(result.values) + len(result.dead_letters) == 1


def test_every_older_format_has_an_upgrade_and_every_section_a_format():
    assert list(UPGRADES) == list(range(1, FORMAT))
    sections = engine_for(GROUP).models[0].bank.sections
    assert set(" ".join(SECTIONS.values()).split()) == {*sections, "health"}


def test_upgrades_are_applied_in_turn(monkeypatch):
    value = base64.b64decode(FORMAT_1[0]["state"])
    monkeypatch.setattr(record, "FORMAT", FORMAT + 1)
    monkeypatch.setitem(UPGRADES, FORMAT, lambda parts: parts | {"added": np.array([7.0])})
    state = record.parse_state(value)
    assert (state.format, state.parts()["added"].tolist()) == (1, [7.0])


@pytest.mark.parametrize(("more", "version"), [({}, 1), ({"robust": True}, 3), ({"interval": 1}, 3)])
def test_a_state_that_an_older_release_could_not_read_whole_has_a_newer_format(more, version):
    assert msgpack.loads(stored(GROUP | more)[0][1])[0] == version


def test_a_backup_is_stored_only_while_the_stream_may_go_back_to_it():
    model, states, kept = GROUP | {"interval": 1}, [], []
    for t in [0, 1, 2, *range(1000, 1020)]:
        engine = engine_for(model, states)
        posteriors(engine, READING | {"t": float(t)})
        states = engine.take_states()
        kept.append("backup" in msgpack.loads(states[0][1])[3])
    assert kept == [False] * 3 + [True] * 15 + [False] * 5


@pytest.mark.parametrize("more", [{}, {"calibration": {"offset": 0.5}, "adaptive": True}])
def test_sensors_keep_their_own_past_when_the_config_lists_them_in_another_order(more):
    model, rng = GROUP | {"robust": True, "interval": 1} | more, np.random.default_rng(0)
    y = rng.normal(0, 0.5, (80, 3)) + np.outer(np.arange(80) > 30, [0, 0, 9])
    readings = [{"t": float(t), "y": dict(zip("abc", own, strict=True))} for t, own in enumerate(y.tolist())]
    engine = engine_for(model, output={"layout": "rows"})
    posteriors(engine, *readings[:60])
    other = engine_for(model | {"sensors": ["c", "a", "b"]}, engine.take_states(), output={"layout": "rows"})
    found, expected = (
        {(r["step"], r["sensor"]): r for r in posteriors(e, *readings[60:])} for e in (other, engine)
    )
    assert all(found[key] == pytest.approx(row) for key, row in expected.items())
    assert found[61, "c"]["status"] != "ok"
    bias = [one.models[0].diagnostics(slice(1)).bias[0] for one in (other, engine)]
    np.testing.assert_allclose(bias[0], bias[1][[2, 0, 1]])


def test_sensors_that_have_states_of_their_own_cannot_change_places():
    model = GROUP | {"offset_variance": 1e-4}
    with pytest.raises(StateError, match="ordered otherwise"):
        engine_for(model | {"sensors": ["c", "a", "b"]}, stored(model))


@pytest.mark.parametrize("cut", range(4))
def test_a_refused_reading_of_a_new_stream_takes_no_room_wherever_the_batch_is_cut(cut):
    engine = engine_for(limits={"streams": 1})
    readings = [
        {"stream": "bad", "y": [1]},
        {"stream": "good", "y": [1, 2, 3]},
        {"stream": "late", "y": [1, 2, 3]},
    ]
    results = [process(engine, *part) for part in (readings[:cut], readings[cut:])]
    assert [letter.reason for one in results for letter in one.dead_letters] == [
        "wrong_length",
        "too_many_streams",
    ]
    assert list(engine.streams()) == ["good"]
