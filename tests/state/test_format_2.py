"""What format 2 stored must open for ever. The files in `format-2` are never made again.

`states.json` has, for each case, the record, the alarms that were open, and the next rows that the release
gave. The database and the export hold the case "drift".
"""

import base64
import json
import shutil
from pathlib import Path

import pytest

from tests.engine.rig import engine_for, process
from tests.files.commands import call
from tests.state.format_2_feeds import CASES, FAULT, halves
from tests.state.tools import Backfill, succeed

STORED = Path(__file__).parent / "format-2"
STATES = json.loads((STORED / "states.json").read_text())
cases = pytest.mark.parametrize("case", STATES, ids=lambda case: case["name"])


def restored(case, **changes):
    model, readings = CASES[case["name"]]
    states = [(b"s", base64.b64decode(case["state"]))]
    return engine_for(model | changes, states, output={"layout": "rows"}), halves(readings)[1]


@cases
def test_the_rows_go_on_as_the_release_gave_them(case):
    engine, readings = restored(case)
    rows = [json.loads(value) for value in process(engine, *readings[:12]).values]
    assert [row["status"] == "ok" for row in rows] == [status == "ok" for status, _, _ in case["rows"]]
    for row, (_, estimate, expected) in zip(rows, case["rows"], strict=True):
        assert (row["estimate"], row["expected"]) == pytest.approx((estimate, expected), rel=1e-9)


@cases
@pytest.mark.parametrize(
    "changes", [{}, {"alarm_after": 1800, "learn": True}], ids=["as it was", "new settings"]
)
def test_open_alarms_stay_open_until_their_fault_ends(case, changes):
    engine, readings = restored(case, **changes)
    assert engine.models[0].alarms(slice(1)).astype(bool).sum() == len(case["open"])
    events = process(engine, *readings).events
    if case["name"] == "plain" and not changes:  # Its model never fits.
        assert events == []
        return
    assert [[event.sensor, event.reason, event.event] for event in events] == [
        [*alarm, "cleared"] for alarm in case["open"]
    ]
    assert all(event.step > FAULT.stop for event in events if event.sensor or case["name"] == "pair")


@pytest.mark.parametrize("stored", ["states.sqlite", "export.jsonl"])
def test_the_database_and_the_export_open(stored, tmp_path):
    backfill, events = Backfill(tmp_path), tmp_path / "events.jsonl"
    backfill.model, readings = CASES["drift"]
    if stored == "states.sqlite":
        shutil.copy(STORED / stored, backfill.database)
    else:
        succeed("state", "import", STORED / stored, *backfill.at)
    history = backfill.write([reading | {"stream": "s"} for reading in halves(readings)[1]])
    posteriors = call("replay", "-c", backfill.config, history, *backfill.at, "--events", events).posteriors
    assert (posteriors[0]["step"], posteriors[0]["flags"]) == (601, ["drift:c"])
    (event,) = map(json.loads, events.read_text().splitlines())
    assert (event["sensor"], event["reason"], event["event"]) == ("c", "drift", "cleared")
