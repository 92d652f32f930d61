"""`init` then `replay` on feeds of many shapes: each value reaches the right stream at the right time."""

import json
import tomllib
from datetime import UTC, datetime

import numpy as np
import pytest

from streamfilter.config import parse_config
from streamfilter.files import read_batches
from tests.files.commands import call

STEPS = 60
RNG = np.random.default_rng(3)
TIMES = [1_766_000_400 + 600 * k for k in range(STEPS)]
A, B = (20 + RNG.normal(0, 0.3, (2, STEPS)).cumsum(axis=1) + [[0], [-15]]).round(2).tolist()
RH = (50 + RNG.normal(0, 3, STEPS).cumsum()).round(1).tolist()


def iso(t):
    return datetime.fromtimestamp(t, UTC).isoformat()


@pytest.fixture
def understood(tmp_path):
    """For each stream, the times and values that the proposed config reads."""

    def understood(make, *options, header=None):
        made = [make(k, *own) for k, own in enumerate(zip(TIMES, A, B, RH, strict=True))]
        lines = [line for own in made for line in (own if isinstance(own, tuple) else [own])]
        lines = [line if isinstance(line, str) else json.dumps(line) for line in lines]
        (path := tmp_path / "feed").write_text("\n".join([*filter(None, [header]), *lines]))
        understood.outcome = outcome = call("init", path, *options)
        if outcome.code:
            return outcome.err
        understood.tables = tomllib.loads(outcome.out)
        config, found = parse_config(understood.tables), {}
        for batch in read_batches(path, config):
            assert not batch.dead_letters
            for reading in batch.readings:
                assert any(model.matches(reading.stream) for model in config.models.values())
                found.setdefault(reading.stream, []).append((reading.t, reading.y))
        return found

    return understood


def series(**values):
    return {name.replace("_", "/"): list(zip(TIMES, own, strict=True)) for name, own in values.items()}


def pairs(**values):
    return [{"name": name, "value": value} for name, value in values.items()]


SHAPES = {
    "change events": (
        lambda k, t, a, b, rh: {
            "before": None,
            "after": {"id": k, "probe": "p", "taken": t * 10**6, "c": a},
            "source": {"name": "db", "ts_ms": t * 1000 + 700 + k, "lsn": 5000 + 300 * k},
            "ts_ms": t * 1000 + 900,
        },
        series(p=A),
    ),
    "a radio's counters": (
        lambda k, t, a, b, rh: {
            "deviceInfo": {"deviceName": "d"},
            "time": iso(t),
            "fCnt": k,
            "object": {"c": a, "rh": rh},
            "rxInfo": [{"gatewayId": f"g{k % 2}", "timestamp": k * 6 * 10**8 % 2**32, "rssi": -90 - k % 7}],
        },
        series(d_c=A, d_rh=RH),
    ),
    "pairs in any order": (
        lambda k, t, a, b, rh: {"node": "n", "ts": t, "data": pairs(c=a, rh=rh)[:: (-1) ** k]},
        series(n_c=A, n_rh=RH),
    ),
    "a list of readings and an outer value": (
        lambda k, t, a, b, rh: {
            "room": "r",
            "ts": t,
            "rh": rh,
            "all": [{"id": 1, "c": a}, {"id": 2, "c": b}],
        },
        series(r_rh=RH, r_1_c=A, r_2_c=B),
    ),
    "a list with no names": (
        lambda k, t, a, b, rh: {"ts": t, "probes": [{"c": a}, {"c": b}]},
        series(**{"0": A, "1": B}),
    ),
    "devices as keys": (
        lambda k, t, a, b, rh: {"Pump 1": [{"ts": t * 1000, "c": a}], "Pump 2": [{"ts": t * 1000, "c": b}]},
        series(**{"Pump 1": A, "Pump 2": B}),
    ),
    "named metrics": (
        lambda k, t, a, b, rh: {"device": "d", "timestamp": t, "metrics": pairs(c=a, rh=rh, sent=7 * k)},
        series(d_c=A, d_rh=RH),
    ),
    "JSON in a string": (
        lambda k, t, a, b, rh: {"sensor": "s", "body": json.dumps({"at": iso(t), "c": a})},
        series(s=A),
    ),
    "events among readings": (
        lambda k, t, a, b, rh: ({"device": "d", "ts": t, "c": a}, {"device": "d", "ts": t, "event": "join"}),
        series(d=A),
    ),
    "two shapes": (
        lambda k, t, a, b, rh: ({"device": "d", "ts": t, "c": a}, {"meter": "m", "at": iso(t), "kw": b}),
        series(d_c=A, m_kw=B),
    ),
    "constant tags and a host's metrics": (
        lambda k, t, a, b, rh: (
            f"air,host=h,model=x1,room=lab,wing=east c={a},sent={k}i {t}",
            f"disk,device=sda,host=h used={rh} {t}",
            f"gateway,host=h load={b} {t}",
        ),
        series(lab_east=A),
    ),
    "a measurement for each quantity": (
        lambda k, t, a, b, rh: (f"temp,room=lab value={a} {t}", f"hum,room=lab value={rh} {t}"),
        series(lab_temp=A, lab_hum=RH),
    ),
    "rooms that move alike": (
        lambda k, t, a, b, rh: (f"air,room=x c={a} {t}", f"air,room=y c={a + 0.01 * (k % 3)} {t}"),
        series(x=A, y=[a + 0.01 * (k % 3) for k, a in enumerate(A)]),
    ),
    "a temperature called t": (lambda k, t, a, b, rh: {"t": a, "sent": t}, series(default=A)),
    "a random id": (
        lambda k, t, a, b, rh: {"ts": t, "nonce": int(np.random.default_rng(k).integers(2**20)), "c": a},
        series(default=A),
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_messages(understood, shape):
    make, expected = SHAPES[shape]
    assert understood(make) == expected


def test_columns_are_known_by_their_content(understood):
    def rows(k, t, a, b, _):
        return tuple(
            f"{t},{node},{round(100 * y) + 27315},{5 * k + node},{9000 + node}"
            for node, y in [(7, a), (9, b)]
        )

    found = understood(rows, header="wann,wer,ck,gesendet,seriennummer")
    assert found == series(**{str(n): [round(100 * y) + 27315 for y in own] for n, own in [(7, A), (9, B)]})


def test_a_column_that_names_the_quantity(understood):
    found = understood(
        lambda k, t, a, b, rh: (
            f"{iso(TIMES[0])},{iso(t)},c,{a},lab",
            f"{iso(TIMES[0])},{iso(t)},rh,{rh},lab",
        ),
        header="_start,_time,_field,_value,room",
    )
    assert found == series(lab_c=A, lab_rh=RH)


def test_streams_of_unlike_scales_get_models_of_their_own(understood):
    found = understood(
        lambda k, t, a, b, rh: (f"x,{a},{t}", f"y,{b},{t}", f"z,{rh},{t}"), header="entity,state,ts"
    )
    assert found == series(x=A, y=B, z=RH)
    assert [model.get("streams") for model in understood.tables["models"].values()] == [["z"], None]


@pytest.mark.parametrize("mark", [-9999, -999.9, 65535, -200, "unavailable"])
def test_marks_for_no_value_are_proposed(understood, mark):
    found = understood(lambda k, t, a, b, rh: f"{t},{a if k % 4 else mark}", header="time,c")
    assert found == series(default=[a if k % 4 else None for k, a in enumerate(A)])
    assert understood.tables["input"]["missing"] == [mark]


def test_a_zero_or_a_spike_is_no_such_mark(understood):
    understood(lambda k, t, a, b, rh: f"{t},{({5: 85, 9: 85}).get(k, a if k % 7 else 0)}", header="time,c")
    assert "missing" not in understood.tables["input"]


def test_two_plausible_times_are_left_to_the_user(understood):
    def make(k, t, a, b, rh):
        return f"{iso(t)},{iso(t + 5000 * (k % 5))},{a}"

    assert "opened or closed, which differ; choose with --time" in understood(make, header="opened,closed,c")
    assert understood(make, "--time", "opened", header="opened,closed,c") == series(default=A)


def test_options_choose_among_kinds_and_quantities(understood):
    def make(k, t, a, b, rh):
        return f"air,probe=p c={a},rh={rh},v={b} {t}", f"cpu,host=h idle={rh} {t}"

    assert understood(make, "--set", 'where={name="cpu"}') == series(h=RH)
    assert understood(make, "--sensor", "probe", "--values", "c", "--values", "rh") == series(c=A, rh=RH)


def test_it_ends_with_what_it_found_and_the_first_readings(understood):
    understood(SHAPES["pairs in any order"][0])
    lines = [" ".join(line.split()) for line in understood.outcome.err.splitlines()]
    assert f"c data[name=c].value structural 1 1 600 s {min(A)} to {max(A)}" in lines
    assert lines[-6] == f"2025-12-17 19:40:00 n/c {A[0]}"
