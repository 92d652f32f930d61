import json
import math

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamfilter import Filter
from streamfilter.config import parse_config
from streamfilter.engine import Engine
from tests.engine.rig import GROUP, engine_for, posteriors, process

SERIES = {"V": 1, "W": 0.1}
MODELS = {
    "group": GROUP | {"trend": "linear", "slope_variance": 1e-3, "robust": True, "interval": 1},
    "open": GROUP | {"sensors": {"limit": 2}, "offset_variance": 1e-3, "interval": 1, "expire_after": 20},
    "counts": {"kind": "structural", "family": "poisson", "level_variance": 0.1, "expire_after": 9},
    "lags": {"kind": "autoregression", "order": 2, "scale": {}, **SERIES},
    "raw": {"kind": "dlm", "F": 1, "G": 0.9, "per_reading": ["V", "variance"], "interval": 2, **SERIES},
    "line": {"kind": "regression", "regressors": 1, "transform": "log", **SERIES},
    "curve": {"kind": "nonlinear", "h": "numpy:sqrt", "m0": 50, "C0": 1, **SERIES},
    "arma": {"kind": "arma", "ar": 0.5, "ma": 0.3, "variance": 1},
    "track": {"kind": "tracking", "acceleration_variance": 1, "V": 1},
    "shared": {"kind": "correlated", "A1": 0.9, "A2": 1, "B1": 1, "B2": 0.5, "C2": 1},
    "deep": {"kind": "hierarchical", "F2": 1, "F3": 1, "G": 1, "V1": 1, "V2": 1, "V3": 1, "W": 1},
}
EVERY_KIND = parse_config(
    {
        "models": {name: model | {"streams": f"{name}/*"} for name, model in MODELS.items()},
        "output": {"horizons": [2], "covariance": "full"},
    }
)


def random_reading(rng, k):
    def value():
        return float(rng.choice([rng.integers(1, 9), rng.normal(), -1e3, np.nan, np.inf, 1e200], p=ODDS))

    model = rng.choice([*MODELS, "unknown"], p=[0.2, 0.2] + [0.06] * 10)
    t = k + rng.choice([0, -3, -500, 4e9, np.nan], p=[0.84, 0.1, 0.02, 0.02, 0.02])
    reading = {
        "stream": f"{model}/{rng.integers(2)}",
        "y": value(),
        "t": t,
        "x": [value()],
        "received": float(k),
    }
    if model in ("group", "open"):
        forms = [
            {"sensor": str(rng.choice(list("abcd")))},
            {"y": {"b": value(), "a": None}},
            {"y": [value()] * 3},
        ]
        reading |= forms[rng.choice(3, p=[0.6, 0.2, 0.2])]
    if model == "raw":
        reading |= [{}, {"variance": value()}, {"matrices": {"V": value()}}][rng.integers(3)]
    return reading


ODDS = [0.7, 0.2, 0.02, 0.04, 0.02, 0.02]


@pytest.mark.parametrize("seed", range(6))
def test_results_do_not_depend_on_batches_or_restarts(seed):
    rng = np.random.default_rng(seed)
    readings = [random_reading(rng, k) for k in range(500)]
    engine = Engine(EVERY_KIND)
    whole = process(engine, *readings)
    assert len(whole.values) + len(whole.dead_letters) == 500 and len(whole.values) > 250

    values, letters, stored = [], [], {}
    for part in np.split(np.arange(500), np.sort(rng.choice(500, size=[3, 30, 120][seed % 3]))):
        restarted = Engine(EVERY_KIND)
        restarted.restore(stored.items())
        result = process(restarted, *(readings[k] for k in part))
        values += result.values
        letters += [letter._replace(position=part[letter.position]) for letter in result.dead_letters]
        stored.update(restarted.take_states())
    assert values == whole.values
    assert letters == whole.dead_letters
    assert stored == dict(engine.take_states())

    # A dead letter leaves no trace, except that one which is too late is evidence of another clock.
    clean, late = Engine(EVERY_KIND), [one.position for one in letters if one.reason == "too_late"]
    assert process(clean, *(readings[k] for k in sorted([*whole.record_index, *late]))).values == whole.values
    assert dict(clean.take_states()) == stored


@pytest.mark.parametrize(
    ("reading", "reason", "words"),
    [
        ({"y": [1.0, 2.0]}, "wrong_length", "2 values, expected 3"),
        ({"y": 1.0}, "wrong_length", "1 values, expected 3"),
        ({"y": [1.0, 2.0], "sensor": "a"}, "wrong_length", "one value"),
        ({"y": {"aa": 1.0}}, "unknown_sensor", "did you mean 'a'"),
        ({"y": [1.0, math.inf, 1.0]}, "infinite", "infinity"),
        ({"y": [1e308, 1.0, 1.0]}, "overflow", "overflow"),
        ({"y": None, "stream": "elsewhere"}, "unmatched_stream", "'elsewhere'"),
        ({"y": None, "stream": "s" * 513}, "id_too_long", "limits.id_bytes is 512"),
        ({"y": None, "stream": "s\ud800"}, "invalid_value", "Unicode"),
        ({"y": None, "stream": "s2"}, "too_many_streams", "limits.streams"),
        ({"y": None, "variance": 1.0}, "invalid_value", "per_reading"),
        ({"y": None, "matrices": {"kind": "dlm"}}, "invalid_value", "per_reading"),
    ],
)
def test_a_dead_letter_has_its_reason_and_changes_no_state(reading, reason, words):
    engine = engine_for(GROUP | {"streams": "s*"}, limits={"streams": 1})
    process(engine, {"y": [1.0, 2.0, 3.0]})
    engine.take_states()
    result = process(engine, reading)
    assert [(letter.position, letter.reason) for letter in result.dead_letters] == [(0, reason)]
    assert words in result.dead_letters[0].detail
    assert [key[1] for key in result.counters.dead_letters] == [reason]
    assert (result.values, engine.take_states(), len(engine)) == ([], [], 1)


def test_a_stream_whose_first_reading_fails_is_not_kept():
    engine = engine_for()
    process(engine, {"y": [1.0]})
    assert (len(engine), engine.take_states(), engine.latest("s")) == (0, [], None)


def test_the_first_model_that_matches_wins():
    models = {"x": GROUP | {"streams": ["site/[12]", "other"]}, "y": GROUP | {"streams": ["site/*"]}}
    readings = [{"stream": name, "y": None} for name in ("site/3", "site/1", "site/1/b", "other")]
    assert [p["model"] for p in posteriors(engine_for(models=models), *readings)] == ["y", "x", "y", "x"]


def test_the_record_has_the_apis_numbers_and_null_for_the_undefined():
    model = GROUP | {"spread_variance": 0.09}
    first, second = posteriors(engine_for(model), {"y": [1.0, None, 2.0], "t": 5.5}, {"y": {"c": 2.0}})
    assert " ".join(first) == "stream model step t state signal forecast innovation nis loglik"
    assert (first["stream"], first["model"], first["step"], first["t"], second["t"]) == (
        "s",
        "m",
        1,
        5.5,
        None,
    )
    assert type(first["step"]) is int
    assert (
        first["forecast"] == {"mean": [None] * 3, "var": [None] * 3}
        and first["nis"] is first["loglik"] is None
    )
    expected = Filter(**model).run([[1, None, 2], [None, None, 2]])
    assert second["signal"] == {"mean": list(expected.signal.mean[1]), "var": list(expected.signal.var[1])}
    assert second["innovation"] == [None, None, 0.5] and second["loglik"] == expected.loglik[1]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.text(min_size=1, max_size=40), min_size=1, max_size=5), st.floats(-1e90, 1e90), st.booleans()
)
def test_json_and_messagepack_say_the_same(names, value, single):
    model = GROUP | {"robust": True, "sensors": ['"', "\\", "é\n"], "scale": {}}
    readings = [
        {"stream": name, "y": [1.0, y, 1.1], "t": 1766300000.123} for y in (1.2, value) for name in names
    ]
    output = {"covariance": "full", "horizons": [1, 3]}
    exact = posteriors(engine_for(model, output=output), *readings)
    assert [p["stream"] for p in exact] == names * 2
    output |= {"precision": "single" if single else "double"}
    packed = process(engine_for(model, output=output | {"format": "msgpack"}), *readings)
    assert packed.keys == [name.encode() for name in names * 2]

    def rounded(document):
        with np.errstate(over="ignore"):
            narrow = json.loads(json.dumps(document), parse_float=lambda x: float(np.float32(x)))
        return json.loads(json.dumps(narrow), parse_constant=lambda _: None) | {"t": document["t"]}

    for documents in (
        map(msgpack.loads, packed.values),
        posteriors(engine_for(model, output=output), *readings),
    ):
        assert (
            list(map(rounded, documents)) == list(map(rounded, exact)) if single else list(documents) == exact
        )


def test_fields_can_be_chosen_and_forecasts_added():
    engine = engine_for(output={"fields": ["state"], "horizons": [1, 10]})
    (posterior,) = posteriors(engine, {"y": [1.0, 2.0, 3.0]})
    assert list(posterior) == ["stream", "model", "step", "t", "state", "forecasts"]
    variance = pytest.approx(0.25 / 3 + 10 * 0.01)
    assert posterior["forecasts"][1] == {"horizon": 10, "state": {"mean": [2.0], "var": [variance]}}
    assert engine.latest("s", 10)["forecasts"][9]["state"] == posterior["forecasts"][1]["state"]
    assert engine.latest("s")["state"] == posterior["state"]


def test_sensors_are_admitted_as_they_appear_up_to_the_limit():
    engine, listed = (
        engine_for(GROUP | {"sensors": {"limit": 3}}),
        engine_for(GROUP | {"sensors": list("zyx")}),
    )
    readings = [{"sensor": name, "y": float(k)} for k, name in enumerate("zzyzx")]
    admitted = posteriors(engine, *readings)
    assert ["".join(p["sensors"]) for p in admitted] == ["z", "z", "zy", "zy", "zyx"]
    assert [len(p["signal"]["mean"]) for p in admitted] == [1, 1, 2, 2, 3]
    assert admitted[-1] == posteriors(listed, *readings)[-1] | {"sensors": list("zyx")}
    assert process(engine, {"sensor": "w", "y": 1.0}).dead_letters[0].reason == "too_many_sensors"


def test_a_count_of_sensors_is_that_many_places_for_named_ones():
    engine = engine_for(GROUP | {"sensors": 3}, input={"sensor": "station"})
    first, second = posteriors(engine, {"sensor": "2", "y": 1.0}, {"sensor": "19", "y": 1.0})
    assert (first["sensors"], second["sensors"]) == ([None, None, "2"], ["19", None, "2"])
    assert second["innovation"] == [0.0, None, None]


def test_an_idle_stream_starts_again_whether_or_not_it_was_swept():
    swept, unswept = (engine_for(GROUP | {"expire_after": 60}) for _ in range(2))
    for engine in (swept, unswept):
        posteriors(engine, {"y": [1.0] * 3, "received": 0.0}, {"stream": "busy", "y": None, "received": 50.0})
        engine.take_states()
    swept.expire(100.0)
    assert (swept.take_states(), list(swept.streams())) == ([(b"s", None)], ["busy"])
    back = {"y": [2.0] * 3, "received": 100.0}
    assert posteriors(swept, back) == posteriors(unswept, back) == posteriors(engine_for(), back)


def test_the_tally_adds_up_the_posteriors():
    rng = np.random.default_rng(0)
    result = process(engine_for(), *({"y": [rng.normal(), None, rng.normal()]} for _ in range(50)))
    proper, counters = [json.loads(value) for value in result.values[1:]], result.counters.models["m"]
    z = np.array([np.array(p["innovation"][::2]) / np.sqrt(p["forecast"]["var"][::2]) for p in proper])
    assert (counters.readings, counters.degrees_of_freedom) == (50, 98)
    assert counters.nis == pytest.approx(sum(p["nis"] for p in proper))
    assert list(counters.innovation_counts) == list(np.histogram(z, [-np.inf, *range(-5, 6), np.inf])[0])


def test_diagnostics_stay_calibrated_when_the_scale_is_learned():
    rng = np.random.default_rng(0)
    engine = engine_for(
        {"kind": "dlm", "F": 1, "G": 1, "V": 1, "W": 0, "C0": 1, "scale": {"alpha": 2, "beta": 9}}
    )
    sd = np.sqrt(9 / rng.gamma(2, size=(4000, 1)))
    y = sd * (rng.normal(size=(4000, 1)) + rng.normal(size=(4000, 5)))
    counters = process(
        engine, *({"stream": str(s), "y": float(v)} for s, row in enumerate(y) for v in row)
    ).counters.of("m")
    assert counters.nis / counters.degrees_of_freedom == pytest.approx(1, abs=0.05)
    assert counters.innovation_counts[4:8].sum() / y.size == pytest.approx(0.9545, abs=0.005)
