"""Public data, from the file to the posteriors with nothing but `init` in between."""

import csv
from collections import Counter

import numpy as np
import pytest

from tests.files.commands import call


def init_and_replay(folder, sample, whole, *options, robust=True):
    proposed = call("init", sample, *options)
    assert proposed.code == 0, proposed.err
    (folder / "c.toml").write_text(proposed.out + "robust = true\n" * robust, encoding="utf-8")
    return call("replay", "-c", folder / "c.toml", whole).posteriors


def first_lines(path, count, folder):
    (folder / "sample.csv").write_text("".join(path.read_text().splitlines(keepends=True)[:count]))
    return folder / "sample.csv"


def test_st_bernard(shared, tmp_path):
    path, healthy = shared / "data" / "stbernard_temp_long.csv", [3, 10, 12, 13, 14]
    t, station, value = np.loadtxt(path, delimiter=",", skiprows=1).T
    early = t < t[0] + 3 * 86_400
    posteriors = init_and_replay(tmp_path, first_lines(path, 1 + early.sum(), tmp_path), path)

    owns = [(station == one) & np.isfinite(value) for one in healthy]
    truth = np.mean([np.interp(t, t[own], value[own]) for own in owns], axis=0)
    error = np.array([posterior["state"]["mean"][0] for posterior in posteriors]) - truth
    assert np.sqrt(np.mean((error[~early] - np.median(error[early])) ** 2)) <= 0.25

    flags = Counter(flag.partition(":")[2] for posterior in posteriors for flag in posterior.get("flags", ()))
    assert {name for name, count in flags.items() if name and count > 500} == {"6", "9", "19", "20"}
    assert sum(flags[str(one)] for one in healthy) < 0.01 * np.isin(station, healthy).sum()


def test_beijing_on_a_log_scale(shared, tmp_path):
    path = shared / "data" / "beijing_pm25_wide.csv"
    hours = [row[0][:13] for row in csv.reader(path.read_text().splitlines()[1:])]
    at = dict(zip(hours, init_and_replay(tmp_path, path, path, "--transform", "log"), strict=True))
    assert "outlier:Changping" in at["2015-06-08T14"]["flags"]
    assert np.exp(at["2015-12-24T13"]["state"]["mean"][0]) < 80, "a plume of 552 at Shunyi alone"
    assert np.exp(at["2016-02-08T02"]["state"]["mean"][0]) == pytest.approx(626, rel=0.15)


def test_the_repeated_hour_of_nab_is_used_and_flagged(shared, tmp_path):
    path = shared / "data" / "as-saved" / "nab_machine_temperature.csv"
    posteriors = init_and_replay(tmp_path, path, path, robust=False)
    late = [posterior["t"] for posterior in posteriors if "late" in posterior.get("flags", ())]
    assert late == [1389060000 + 300 * step for step in range(11)]
    assert len(posteriors) == 199


@pytest.mark.parametrize(
    ("name", "stream", "first"),
    [
        ("beijing_Aotizhongxin.csv", "Aotizhongxin", 1362096000),
        ("santander16.txt", "santander16", 1437948114),
        ("stbernard-meteo-19.txt", "19", 1189690540),
    ],
)
def test_files_as_saved(shared, tmp_path, name, stream, first):
    path = shared / "data" / "as-saved" / name
    posteriors = init_and_replay(tmp_path, path, path)
    counts = Counter(posterior["stream"] for posterior in posteriors)
    assert (set(counts.values()), posteriors[0]["t"]) == ({199}, first)
    assert {name.partition("/")[0] for name in counts} == {stream}
