"""Fault detection on real feeds, beside a Hampel filter and ioos_qc: `python -m benchmarks.feeds FOLDER`.

FOLDER holds the feeds and their `scoreboard.py`, which are not part of the project. Each side may learn
from the same first days, and is scored on the rest.
"""

import argparse
import importlib
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from ioos_qc import qartod

from streamfilter.jit import Floats

Detector = Callable[[Floats, Floats, np.ndarray], np.ndarray]
"""From one sensor's times and values, and a mask of those to learn from, to a mask of the flagged."""

_WINDOW, _FLAT_READINGS = 15, 10
_OURS = ("flagged", "alarmed", "caught", "covered", "by hour", "forecast", "level")
_THEIRS = ("flagged", "caught", "level")


def hampel(times: Floats, values: Floats, early: np.ndarray) -> np.ndarray:
    """Flag a value that is over three robust standard deviations from the median of the last 15."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, (_WINDOW - 1, 0), "edge"), _WINDOW)
    median = np.median(windows, axis=1)
    spread = 1.4826 * np.median(abs(windows - median[:, None]), axis=1)
    steps = abs(np.diff(values[early]))
    return np.asarray(abs(values - median) > 3 * np.maximum(spread, steps[steps > 0].min()))


def ioos_qc(times: Floats, values: Floats, early: np.ndarray) -> np.ndarray:
    """Run QARTOD's gross range, spike and flat line tests. The spike test sees one reading ahead."""
    low, high = np.quantile(values[early], [0.001, 0.999])
    spike = 2 * np.quantile(abs(np.diff(values[early], 2)) / 2, 0.99)
    flat = int(_FLAT_READINGS * np.median(np.diff(times)))
    results = (
        qartod.gross_range_test(values, (2 * low - high, 2 * high - low)),
        qartod.spike_test(values, fail_threshold=spike),
        qartod.flat_line_test(values, times.astype("datetime64[s]"), flat, flat, tolerance=1e-9),
    )
    return np.asarray(np.any([np.asarray(result) == qartod.QartodFlags.FAIL for result in results], axis=0))


def _run_peer(detector: Detector, feed: Any) -> SimpleNamespace:
    """Flag each sensor on its own. The level is the median of the sensors' last unflagged values."""
    flagged = np.zeros(feed.y.shape, dtype=bool)
    for i, values in enumerate(feed.y.T):
        own = np.flatnonzero(~np.isnan(values))
        flagged[own, i] = detector(feed.t[own], values[own], ~feed.later[own])
    level = pd.DataFrame(np.where(flagged, np.nan, feed.y)).ffill().median(axis=1).to_numpy()[:, None]
    none = dict.fromkeys(["expected", "expected_lower", "expected_upper"], feed.y)
    return SimpleNamespace(flagged=flagged, alarm=flagged, level=level, **none)


def _lines(scoreboard: Any) -> Iterator[list[str]]:
    program = str(Path(sys.executable).with_name("streamfilter"))
    for name, feed, *targets in scoreboard.cases(list(scoreboard.CASES)):
        cells = [name]
        for out, columns in (
            (scoreboard.run(feed, program), _OURS),
            *((_run_peer(detector, feed), _THEIRS) for detector in (hampel, ioos_qc)),
        ):
            with warnings.catch_warnings(action="ignore"):
                figures = scoreboard.measure(feed, out, *targets)
            found = (figures.get(column, ("", True)) for column in columns)
            cells += [text if met else f"*{text}*" for text, met in found]
        yield cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    sys.path.insert(0, parser.parse_args().folder)
    heads = ["Feed", *_OURS, *(f"{peer}: {column}" for peer in ("Hampel", "ioos_qc") for column in _THEIRS)]
    print("|", " | ".join(heads), "|\n|---|" + "--:|" * (len(heads) - 1))
    for cells in _lines(importlib.import_module("scoreboard")):
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
