"""A small simulated fleet of unlike sites whose truth is known, and its score after `init` and `replay`."""

import json
from types import SimpleNamespace

import numpy as np
from scipy import signal

from tests.files.commands import call

STEP, DAY = 600, 144
START, SAMPLE, STEPS = 1_767_225_600, 5 * DAY, 20 * DAY
FAULTS = {
    "drift": lambda y, rng: y + np.linspace(0, 5, len(y)),
    "step": lambda y, rng: y - 2.5,
    "stuck": lambda y, rng: y[0],
    "noisy": lambda y, rng: y + rng.normal(0, 1.5, len(y)),
    "silent": lambda y, rng: np.nan,
    "code": lambda y, rng: -127,
}


def smooth(x, steps):
    keep = np.exp(-1 / steps)
    return signal.lfilter([1 - keep], [1, -keep], x, axis=0)


def sway(rng, size, steps, *shape):
    return size * np.sqrt(2 * steps) * smooth(rng.normal(size=(STEPS, *shape)), steps)


def office(rng, n):
    """Heated by day. A draught now and then reaches one sensor more than the others."""
    draught = smooth(np.convolve(rng.random(STEPS) < 0.5 / DAY, np.ones(3))[:STEPS], 1)
    air = 18 + 3 * smooth(np.arange(STEPS) % DAY < DAY / 2, 9) + sway(rng, 0.3, DAY)
    return air[:, None] - draught[:, None] * rng.uniform(0.5, 3, n), 0.01


def cold_room(rng, n):
    """Defrosted twice a day, and seen by probes of unlike lag."""
    warming = 6.0 * ((np.arange(STEPS) + rng.integers(DAY)) % (DAY // 2) < 3) + sway(rng, 0.5, 3)
    return 3 + np.column_stack([smooth(warming, lag) for lag in (0.3, 1, 3, 2)[:n]]), 0.1


def vault(rng, n):
    """Still and coarsely read, until its cooling fails."""
    air = 14 + sway(rng, 0.05, 3 * DAY) + 4 * smooth(np.arange(STEPS) > STEPS * 0.6, 30)
    return np.tile(air[:, None], n), 0.25


def build(seed):
    rng, sites = np.random.default_rng(seed), []
    for kind in (office, cold_room, vault):
        for n in (3, 3, 4, 2):
            signals, resolution = kind(rng, n)
            y = signals + rng.normal(0, 0.2, n) + sway(rng, 0.05, 18, n) + rng.normal(0, 0.04, signals.shape)
            sites.append(SimpleNamespace(truth=signals.mean(axis=1), y=y, resolution=resolution, onset=STEPS))
    for j, fault in zip(rng.permutation(8), FAULTS.values(), strict=False):  # No vault: it may rest for days.
        site = sites[j]
        site.onset = int(rng.integers(SAMPLE + DAY, STEPS // 2))
        site.y[site.onset :, 0] = fault(site.y[site.onset :, 0], rng)
    for site in sites:
        site.y = (np.round(site.y / site.resolution) * site.resolution).round(2)
    return sites


def write(sites, path, steps):
    lines = [
        f"{START + k * STEP + 7 * i},site{j},probe{j}-{i},{value}\n"
        for k in range(steps)
        for i in range(4)
        for j, site in enumerate(sites)
        if i < site.y.shape[1] and (value := site.y[k, i]) == value
    ]
    path.write_text("time,site,sensor,temperature\n" + "".join(lines))
    return path


def score(sites, folder):
    """The config, the false alarms, each fault's alarms, and how often and how tightly the band holds."""
    config, events = folder / "c.toml", folder / "events.jsonl"
    config.write_text(call("init", write(sites, folder / "sample.csv", SAMPLE)).out)
    everything = write(sites, folder / "all.csv", STEPS)
    rows = call("replay", "-c", config, everything, "--layout", "rows", "--events", events).posteriors
    bands = np.full((len(sites), STEPS, 3), np.nan)
    for row in rows:
        bands[int(row["stream"][4:]), int(row["t"] - START) // STEP] = [
            row[name] for name in ("level_lower", "level", "level_upper")
        ]
    false, named = [], {j: [] for j, site in enumerate(sites) if site.onset < STEPS}
    for event in map(json.loads, events.read_text().splitlines()):
        j = int(event["stream"][4:])
        right = event["sensor"] == f"probe{j}-0" or (event["sensor"] is None and sites[j].y.shape[1] == 2)
        if event["event"] == "raised":
            (named[j] if right and event["t"] >= START + sites[j].onset * STEP else false).append(event)
    truth = np.array([site.truth for site in sites])[:, SAMPLE:]
    lower, level, upper = np.moveaxis(bands[:, SAMPLE:], 2, 0)
    covered = np.mean((lower <= truth) & (truth <= upper))
    width = np.median(np.mean(upper - level, axis=1)) / np.median(
        np.sqrt(np.mean((level - truth) ** 2, axis=1))
    )
    return SimpleNamespace(config=config.read_text(), false=false, named=named, covered=covered, width=width)
