"""The life of states in SQLite, through `replay` and `streamfilter state`."""

import json
import random

import pytest

from streamfilter.admin.export_file import export_lines, read_export
from streamfilter.admin.store import Entry, Lines, Offset, Snapshot
from streamfilter.errors import StreamfilterError
from streamfilter.files.sqlite_store import Store
from tests.files.commands import start
from tests.kafka.rig import readings
from tests.state.tools import Backfill, as_newer, refusal, succeed


@pytest.fixture
def filled(tmp_path):
    backfill = Backfill(tmp_path)
    backfill.posteriors = backfill.replay(readings(60)).posteriors
    return backfill


def test_list_and_show_agree_with_the_last_posteriors(filled):
    listed = succeed("state", "list", *filled.at).posteriors
    about = {"format": 1, "model": "greenhouse", "kind": "exchangeable", "step": 10}
    assert listed == [{"stream": f"s{n}", "t": 54.0 + n, **about} for n in range(6)]
    assert succeed("state", "list", *filled.at, "--match", "s[12]").posteriors == listed[1:3]
    last = filled.posteriors[-1]["state"]
    (shown,) = succeed("state", "show", "s5", *filled.at, "-c", filled.config).posteriors
    assert shown["state"] == {"mean": pytest.approx(last["mean"]), "var": pytest.approx(last["var"])}
    (bare,) = succeed("state", "show", "s5", *filled.at).posteriors
    assert bare["stored_mean"] == pytest.approx(last["mean"])


def test_reset_starts_only_the_chosen_streams_afresh(filled):
    succeed("state", "reset", "s0", "--match", "s[45]", *filled.at)
    assert [p["step"] for p in filled.replay(readings(66)).posteriors] == [1, 11, 11, 11, 1, 1]
    succeed("state", "reset", "--all", *filled.at)
    assert filled.stored() == {}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["reset"], "say what to reset"),
        (["reset", "s0", "--all"], "say what to reset"),
        (["reset", "s0", "s9"], "no state for the stream 's9'"),
        (["reset", "--all", "--partition", "0"], "for Kafka"),
        (["show", "s9"], "no state for the stream 's9'"),
        (["rewind", "--to", "start"], "--reset-streams"),
        (["rewind", "--to", "2025-01-01", "--reset-streams"], "with its zone"),
        (["rewind", "--to", "5", "--reset-streams"], "give --file"),
        (["rewind", "--to", "start", "--file", "other.csv", "--reset-streams"], "no file named"),
        (["import", "absent.export"], "cannot read"),
    ],
)
def test_a_mistaken_call_changes_nothing(filled, arguments, words):
    before = filled.export().read_bytes()
    assert words in refusal("state", *arguments, *filled.at)
    assert filled.export().read_bytes() == before


def test_a_store_must_be_named_exist_and_be_free(filled, tmp_path):
    assert "say whose states" in refusal("state", "list")
    assert "no state database" in refusal("state", "reset", "--all", "--state", tmp_path / "typo.db")
    assert not (tmp_path / "typo.db").exists()
    with Store(filled.database):
        assert "in use" in refusal("state", "reset", "--all", *filled.at, code=1)
        assert len(succeed("state", "list", *filled.at).posteriors) == 6


def test_an_imported_database_is_the_same_and_goes_on_in_the_same_place(filled, tmp_path):
    copy = Backfill(tmp_path, "copy")
    importing = start("state", "import", "-", *copy.at)
    importing.communicate(filled.export().read_bytes())
    assert copy.stored() == filled.stored()
    assert copy.export().read_bytes() == filled.export().read_bytes()
    undisturbed = Backfill(tmp_path, "whole").replay(readings(90)).posteriors
    assert copy.replay(readings(90)).posteriors == undisturbed[60:]
    assert "--replace" in refusal("state", "import", filled.export(), *copy.at)
    succeed("state", "import", filled.export(), *copy.at, "--replace", "--match", "s1")
    assert [p["step"] for p in succeed("state", "list", *copy.at).posteriors] == [15, 10, 15, 15, 15, 15]
    assert "replay the file up to there" in refusal(
        "state", "import", copy.export(), *filled.at, "--replace", "--match", "s1"
    )
    succeed("state", "import", filled.export(), *copy.at, "--replace")
    assert copy.replay(readings(90)).posteriors == undisturbed[60:]


@pytest.mark.parametrize("seed", range(5))
def test_any_snapshot_comes_back_bit_for_bit(tmp_path, seed):
    chance = random.Random(seed)
    names = {"".join(chance.choices('a/"\\\n\r\x00\u2028é😀 ', k=chance.randint(1, 9))) for _ in range(50)}
    entries = [
        Entry(name.encode(), chance.randbytes(chance.randint(0, 99)), chance.choice([None, 0, 7]))
        for name in sorted(names)
    ]
    snapshot = Snapshot(entries, [Offset("in", "ab", 1, 2**62)], [Lines(b"\xff.csv", 3, b"\x00", b"")])
    (tmp_path / "export").write_bytes(b"".join(export_lines(snapshot)))
    assert read_export(tmp_path / "export") == snapshot


@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-16", "\r\n"), ("utf-8-sig", "\r\n\r\n"), ("utf-8", "\r")]
)
def test_an_export_reads_the_same_however_a_shell_saved_it(filled, tmp_path, encoding, line_end):
    export, saved = filled.export(), tmp_path / "saved"
    saved.write_bytes(export.read_text().replace("\n", line_end).encode(encoding))
    assert read_export(saved) == read_export(export) and read_export(saved).entries


def test_an_export_that_is_cut_anywhere_or_garbled_is_refused_in_words(filled, tmp_path):
    whole, path, chance = filled.export().read_bytes(), tmp_path / "harmed", random.Random(1)
    line_ends = [at + 1 for at, byte in enumerate(whole[:-1]) if byte == ord("\n")]
    for length in [0, *line_ends, *chance.sample(range(len(whole) - 1), 100)]:
        path.write_bytes(whole[:length])
        with pytest.raises(StreamfilterError, match=r"cut short|not an export"):
            read_export(path)
    for at in chance.sample(range(len(whole)), 100):
        path.write_bytes(whole[:at] + b"\xff" + whole[at + 1 :])
        with pytest.raises(StreamfilterError):
            read_export(path)


def test_what_cannot_be_used_is_not_imported(filled, tmp_path):
    copy, export = Backfill(tmp_path, "copy"), filled.export()
    assert "state export --state" in refusal("state", "import", filled.database, *copy.at)
    copy.model["trend"] = "level"
    del copy.model["slope_variance"]
    assert "shape has changed" in refusal("state", "import", export, *copy.at, "-c", copy.config, code=1)
    header, *lines = export.read_text().splitlines()
    export.write_text("\n".join([header, *lines[1:], lines[1]]))
    assert "line 7: a second state" in refusal("state", "import", export, *copy.at)
    export.write_text(json.dumps({"kind": "streamfilter-states", "format": 99}))
    assert "newer streamfilter" in refusal("state", "import", export, *copy.at, code=1)
    filled.overwrite(b"s3", b"rubbish")
    assert "'s3': the state is damaged" in refusal("state", "import", filled.export(), *copy.at, code=1)
    assert not copy.database.exists()


def test_a_newer_state_is_refused_and_left_while_a_damaged_one_can_be_reset(filled):
    export = filled.export()
    filled.overwrite(b"s1", as_newer(filled.stored()[b"s1"]))
    before = filled.stored()
    outcome = filled.replay(readings(90))
    assert (outcome.code, outcome.out) == (1, "")
    assert "newer streamfilter" in outcome.err
    for arguments in (
        ["reset", "s1"],
        ["reset", "--all"],
        ["import", export, "--replace"],
        ["rewind", "--to", "start", "--reset-streams"],
    ):
        assert "newer streamfilter" in refusal("state", *arguments, *filled.at, code=1)
    assert filled.stored() == before
    assert "newer" in succeed("state", "list", *filled.at).posteriors[1]["problem"]
    filled.overwrite(b"s1", b"rubbish")
    succeed("state", "reset", "s1", *filled.at)
    assert len(filled.replay(readings(90)).posteriors) == 30


@pytest.mark.parametrize(("point", "first"), [("start", 0), ("31", 30), ("1970-01-01T01:00:41.5+01:00", 42)])
def test_a_rewound_file_is_read_again_from_there(filled, tmp_path, point, first):
    rewind = ["state", "rewind", "--to", point, *filled.at, "-c", filled.config]
    rewind += ["--file", tmp_path / "history.jsonl"]
    succeed(*rewind, "--keep-streams")
    again = filled.replay(readings(60)).posteriors
    assert (len(again), again[0]["t"], again[0]["step"]) == (60 - first, first, 11)
    succeed(*rewind, "--reset-streams")
    fresh = Backfill(tmp_path, "fresh").replay(readings(60 - first, start=first), "rest.jsonl")
    assert filled.replay(readings(60)).posteriors == fresh.posteriors


def test_new_variances_keep_the_state_and_a_new_shape_needs_consent(filled):
    before = filled.posteriors[-6]
    filled.model["sensor_variance"] = 4.0
    after = filled.replay(readings(61)).posteriors[0]
    assert after["step"] == 11
    assert after["forecast"]["mean"][0] == pytest.approx(sum(before["state"]["mean"]))
    assert after["forecast"]["var"][0] > 4

    stored = filled.stored()
    filled.model["trend"] = "level"
    del filled.model["slope_variance"]
    outcome = filled.replay(readings(67))
    assert (outcome.code, outcome.out, filled.stored()) == (1, "", stored)
    assert 'on_shape_change = "reset"' in outcome.err
    filled.model["on_shape_change"] = "reset"
    assert [p["step"] for p in filled.replay(readings(67)).posteriors] == [1] * 6
