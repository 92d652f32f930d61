"""Files that are not in order of time."""

import random

import pytest

from streamfilter.errors import UsageError
from streamfilter.files.order import in_time_order, with_order_checked
from streamfilter.files.reader import batches, open_source
from tests.files.commands import call
from tests.wire.feeds import config_of, group

MODEL = '[models.m]\nkind = "structural"\nV = 1\nlevel_variance = 1\ninterval = 60\nestimate = ["V"]\n'
ROWS = [f"{stream},{1766300000 + 60 * k},{k * 37 % 11}\n" for k in range(60) for stream in "ab"]
ORDERS = {
    "newest first": ROWS[::-1],
    "partitions": [row for part in range(3) for row in ROWS[part::3]],
    "shuffled": random.Random(0).sample(ROWS, len(ROWS)),
}


def written(tmp_path, rows):
    (tmp_path / "c.toml").write_text(MODEL)
    (tmp_path / "r.csv").write_text("stream,t,y\n" + "".join(rows))
    return tmp_path / "c.toml", tmp_path / "r.csv"


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("command", [["fit"], ["smooth"], ["check", "--json"]], ids=str)
def test_the_commands_that_hold_a_file_sort_it(tmp_path, command, order):
    found, expected = (call(*command, "-c", *written(tmp_path, rows)) for rows in (ORDERS[order], ROWS))
    assert sorted(found.out.splitlines()) == sorted(expected.out.splitlines()) != []


def checked(tmp_path, rows):
    config = config_of({"m": group(1)})
    with open_source(written(tmp_path, rows)[1], config) as source:
        return sum(len(batch.readings) for batch in with_order_checked(batches(source, config), source))


def test_a_file_that_is_newest_first_is_refused(tmp_path):
    with pytest.raises(UsageError, match="is newest first; replay it with --sort"):
        checked(tmp_path, ORDERS["newest first"])


def test_a_dump_of_several_partitions_is_named_once(tmp_path, capsys):
    assert checked(tmp_path, [row for part in range(5) for row in ROWS[part::5]]) == len(ROWS)
    assert capsys.readouterr().err.count("several partitions") == 1


@pytest.mark.parametrize(
    "rows",
    [sorted(ROWS), ROWS + ROWS[-30:], ROWS + [f"a,{60 * k},1\n" for k in range(30)]],
    ids=["by stream", "resent", "a clock reset"],
)
def test_other_files_pass_in_silence(tmp_path, capsys, rows):
    assert checked(tmp_path, rows) == len(rows)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("direction", [1, -1])
def test_sorting_keeps_the_two_passes_of_a_repeated_hour_apart(tmp_path, direction):
    times = [f"{hour}:{minute}0" for hour in ("00", "01", "02", "02", "03", "04") for minute in range(6)]
    rows = [f"a,2026-10-25T{time},{k}\n" for k, time in enumerate(times)][::direction]
    config = config_of({"m": group(1)}, time_zone="Europe/Berlin")
    with open_source(written(tmp_path, rows)[1], config) as source:
        readings = [r for batch in in_time_order(batches(source, config)) for r in batch.readings]
    assert [((r.t - readings[0].t) / 600, r.y) for r in readings] == [(k, k) for k in range(36)]
