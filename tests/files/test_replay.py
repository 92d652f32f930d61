import json
import os
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from streamfilter.files.sqlite_store import Store
from streamfilter.state.record import describe_state
from tests.files.commands import call, start

CONFIG = """
[output]
format = "msgpack"

[models.level]
kind = "dlm"
F = 1
G = 1
V = 2.0
W = 0.5
m0 = [0]
C0 = 10
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.toml").write_text(CONFIG)
    return tmp_path


def lines(count, seed=0):
    values = np.random.default_rng(seed).normal(size=count).round(3)
    return [json.dumps({"stream": f"s{i % 3}", "y": y}) + "\n" for i, y in enumerate(values)]


def replay(folder, content, *options, name="in.jsonl"):
    (folder / name).write_text("".join(content))
    return call("replay", "-c", "c.toml", name, *options)


def resume(folder, content, name="in.jsonl"):
    return replay(folder, content, "--state", "s.db", name=name)


def test_posteriors_follow_the_textbook_recursion(folder):
    mean, variance = 0.0, 10.0
    posteriors = replay(folder, ["y\n1\n4\n-2\n"], name="in.csv").posteriors
    for step, (y, posterior) in enumerate(zip([1, 4, -2], posteriors, strict=True), start=1):
        gain = (variance + 0.5) / (variance + 2.5)
        mean, variance = mean + gain * (y - mean), 2 * gain
        assert (posterior["stream"], posterior["step"]) == ("default", step)
        assert posterior["state"] == {"mean": [pytest.approx(mean)], "var": [pytest.approx(variance)]}


def test_bad_rows_are_named_and_harm_nothing(folder):
    good = lines(4)
    bad = [
        "junk\n",
        '{"stream": "s0", "y": 1e999}\n',
        '{"stream": "s0", "y": [1, 2]}\n',
        '{"y": "\\u001b[2J"}\n',
    ]
    outcome = replay(folder, [line for pair in zip(good, bad, strict=True) for line in pair])
    assert outcome.posteriors == replay(folder, good).posteriors
    for words in [
        "line 2: malformed",
        "line 4: infinite",
        "infinity",
        "line 6: wrong_length",
        "4 readings, 4 bad rows",
    ]:
        assert words in outcome.err
    assert "\x1b" not in outcome.err


@pytest.mark.parametrize(("content", "words"), [("", "no readings"), ('{"v": 1}\n', "no field y")])
def test_a_file_with_no_reading_is_a_mistake(folder, content, words):
    outcome = replay(folder, content)
    assert outcome.code == 2
    assert words in outcome.err.splitlines()[-1]


@pytest.mark.parametrize("path", ["absent.csv", "."])
def test_a_file_that_cannot_be_read(folder, path):
    outcome = call("replay", "-c", "c.toml", path, "--state", "s.db")
    assert (outcome.code, "cannot read" in outcome.err, (folder / "s.db").exists()) == (2, True, False)


@pytest.mark.parametrize("second_name", ["in.jsonl", "next.jsonl"])
def test_streams_continue_into_another_file(folder, second_name):
    first, second = lines(200), lines(300, seed=1)
    parts = resume(folder, first).posteriors + resume(folder, second, second_name).posteriors
    assert parts == replay(folder, first + second).posteriors
    assert resume(folder, first).posteriors == []


@pytest.mark.parametrize("header", ["", "Title\nstream,y\n"])
def test_a_growing_file_is_applied_once(folder, header):
    rows = [f"s{i % 3},{i}\n" for i in range(300)] if header else lines(300)
    whole = header + "".join(rows)
    ends = [len(header + "".join(rows[:count])) for count in (5, 5, 150, 200, 300)]
    ends[2] += 2  # A line that is half written.
    ends[3] -= 1  # A line with no line end yet.
    parts = [posterior for end in ends for posterior in resume(folder, whole[:end], "in.txt").posteriors]
    assert parts == replay(folder, whole, name="in.txt").posteriors


def test_a_file_edited_in_its_used_part_is_refused(folder):
    content = lines(200)
    resume(folder, content)
    outcome = resume(folder, content[:150] + content[151:] + lines(5))
    assert (outcome.code, outcome.out, "has changed" in outcome.err) == (2, "", True)


def test_a_run_with_the_wrong_config_does_not_use_up_the_file(folder):
    content = ['{"v": 1}\n']
    assert resume(folder, content).code == 2
    (folder / "c.toml").write_text('[input]\nvalues = "v"\n' + CONFIG)
    assert len(resume(folder, content).posteriors) == 1


def test_one_writer_at_a_time_and_any_readers(folder):
    resume(folder, lines(3))
    with Store(folder / "s.db") as writer:
        writer.delete([b"s0"])
        outcome = resume(folder, lines(6))
        assert (outcome.code, outcome.out, "in use" in outcome.err) == (1, "", True)
        with Store(folder / "s.db", write=False) as reader:
            assert [key for key, _ in reader.list()] == [b"s0", b"s1", b"s2"]
            writer.commit()
            assert reader.get(b"s0") is None


def test_databases_that_are_not_ours_are_left_alone(folder):
    resume(folder, lines(3))
    for name, statement in [("s.db", "PRAGMA user_version = 2"), ("other.db", "CREATE TABLE t (a)")]:
        with closing(sqlite3.connect(folder / name)) as database:
            database.execute(statement)
    for name, words in [
        ("s.db", "newer"),
        ("other.db", "not a streamfilter"),
        ("c.toml", "not a streamfilter"),
    ]:
        before = (folder / name).read_bytes()
        outcome = replay(folder, lines(6), "--state", name)
        assert (outcome.code > 0, words in outcome.err, (folder / name).read_bytes()) == (True, True, before)
    assert replay(folder, lines(6), "--state", "no/such/folder.db").code == 2


def test_killed_in_mid_run_nothing_is_lost_or_counted_twice(folder):
    content = lines(20_000)
    expected = replay(folder, content).out.splitlines(keepends=True)
    printed = []
    # The child cannot finish, since it blocks on the pipe once we stop reading.
    for count in (4097, 5000):
        with start("replay", "-c", "c.toml", "in.jsonl", "--state", "s.db") as child:
            printed.append([child.stdout.readline().decode() for _ in range(count)])
            child.kill()
    printed.append(resume(folder, content).out.splitlines(keepends=True))
    assert printed == [expected[:4097], expected[4096:9096], expected[8192:]]
    with Store(folder / "s.db", write=False) as store:
        assert sum(describe_state(value)["step"] for _, value in store.list()) == len(content)


@pytest.mark.parametrize(("header", "row"), [(b"", b'{"y": %d}\n'), (b"time;y\r\n", b"1;%d,5\r\n")])
def test_a_live_pipe_is_answered_line_by_line(folder, header, row):
    with start("replay", "-c", "c.toml", "-") as child:
        for step in (1, 2, 3):
            child.stdin.write((header if step == 1 else b"") + row % step)
            child.stdin.flush()
            assert json.loads(child.stdout.readline())["step"] == step
        assert child.communicate() == (b"", b"standard input: 3 readings\n")
    assert child.returncode == 0


def test_a_closed_output_is_quiet(folder):
    (folder / "in.jsonl").write_text("".join(lines(5000)))
    with start("replay", "-c", "c.toml", "in.jsonl") as child:
        child.stdout.readline()
        child.stdout.close()
        assert (child.stderr.read(), child.wait()) == (b"", 0)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device that is always full")
def test_output_that_cannot_be_written_is_not_committed(folder):
    (folder / "in.jsonl").write_text("".join(lines(3)))
    arguments = ("replay", "-c", "c.toml", "in.jsonl", "--state", "s.db")
    with open("/dev/full", "wb") as full, start(*arguments, stdout=full) as child:
        (message,) = child.stderr.read().splitlines()
    assert (child.returncode, b"No space left" in message) == (1, True)
    assert len(call(*arguments).posteriors) == 3
