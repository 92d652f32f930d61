"""Draws rows and events: for each stream its readings, its level with the 95% band, and what was flagged."""

import warnings
from collections import defaultdict
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from matplotlib import dates, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamfilter.engine.engine import Advanced, Engine
from streamfilter.errors import UsageError
from streamfilter.files.stderr import counted, note, printable
from streamfilter.wire.output.template import Document, Labels, as_array

MOST_STREAMS = 6

_DRAWN = ("step", "t", "sensor", "value", "status", "level", "level_lower", "level_upper")
_COLOURS = ("#e69f00", "#009e73", "#9467bd", "#56b4e9", "#8c564b", "#cc79a7", "#7f7f7f", "#bcbd22")
_BLUE, _RED = "#12408c", "#d7191c"
_STYLE = {
    "font.size": 9,
    "text.usetex": False,
    "text.parse_math": False,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "agg.path.chunksize": 10_000,
}

Columns = dict[str, np.ndarray]


class Plot:
    """Keeps the rows of the first few streams that match `pattern`, and draws a panel for each."""

    def __init__(self, path: Path, pattern: str = "*") -> None:
        if path.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise UsageError(f"--plot writes .png, .svg or .pdf, and cannot write {path}")
        self._path, self._pattern = path, pattern
        self._rows: dict[str, list[Columns]] = {}
        self._events: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._left_out = False

    def add(self, engine: Engine, advanced: Advanced) -> None:
        for streams, accepted in advanced.parts:
            distinct, codes = np.unique(accepted.batch.slots, return_inverse=True)
            names = Labels([streams.names[slot] for slot in distinct.tolist()], codes)
            maker = engine.publishers[streams].rows
            self._add_rows(
                maker.of_readings(names, accepted.batch, accepted.out, accepted.sensor_names).columns
            )
        for event in advanced.events:
            if event.stream in self._rows:
                self._events[event.stream].append(msgspec.structs.asdict(event))

    def _add_rows(self, rows: Document) -> None:
        streams, columns = as_array(rows["stream"]), {name: as_array(rows[name]) for name in _DRAWN}
        for name in dict.fromkeys(streams.tolist()):
            if name != self._pattern and not fnmatchcase(name, self._pattern):
                continue
            if name in self._rows or len(self._rows) < MOST_STREAMS:
                own = streams == name
                self._rows.setdefault(name, []).append({key: part[own] for key, part in columns.items()})
            else:
                self._left_out = True

    def save(self) -> None:
        if not self._rows:
            raise UsageError(f"nothing to plot: no stream that matches {self._pattern!r} has a value")
        with rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure = Figure(figsize=(11, 1 + 2.8 * len(self._rows)), layout="constrained")
            panels = figure.subplots(len(self._rows), squeeze=False)[:, 0]
            for axes, (name, parts) in zip(panels, self._rows.items(), strict=True):
                axes.set_title(printable(name)[:100])
                rows = {key: np.concatenate([part[key] for part in parts]) for key in _DRAWN}
                _draw(axes, rows, self._events[name])
            figure.savefig(self._path, dpi=110)
        more = "; --plot-stream chooses others" * self._left_out
        note(f"{self._path}: drew {counted(len(self._rows), 'stream')}{more}")


def _draw(axes: Axes, rows: Columns, events: list[dict[str, Any]]) -> None:
    along = "t" if np.isfinite(rows["t"]).all() and np.ptp(rows["t"]) > 0 else "step"
    dated = along == "t" and rows["t"].min() > 1e8 and rows["t"].max() < 1e11
    unit = 86400 if dated else 1  # matplotlib's dates are days since 1970.
    order = np.argsort(rows[along], kind="stable")
    rows = {key: part[order] for key, part in rows.items()}
    x, kept = rows[along] / unit, rows["status"] == "ok"
    sensors = {name: rows["sensor"] == name for name in dict.fromkeys(rows["sensor"].tolist())}
    low, high = _value_range(rows, kept)
    size = float(np.clip(120 / np.sqrt(len(x)), 1.2, 4))

    legend: dict[str, Any] = {}
    for i, (name, own) in enumerate(sensors.items()):
        colour = _COLOURS[i % len(_COLOURS)] if len(sensors) <= len(_COLOURS) else "#999999"
        label = f"{printable(name or 'readings')[:30]} " if len(sensors) <= len(_COLOURS) else "readings"
        (legend[label],) = axes.plot(x[own & kept], rows["value"][own & kept], ".", ms=size, c=colour)
    for own in [np.ones(len(x), bool)] if _share_a_level(rows) else sensors.values():
        (legend["level"],) = axes.plot(x[own], rows["level"][own], c=_BLUE, lw=1, zorder=4)
        bounds = (np.clip(rows[name][own], low, high) for name in ("level_lower", "level_upper"))
        legend["95% band"] = axes.fill_between(x[own], *bounds, color=_BLUE, alpha=0.2, lw=0, zorder=3)
    if not kept.all():
        values = np.clip(rows["value"][~kept], low, high)  # What is off the scale is drawn on its edge.
        (legend["kept out"],) = axes.plot(x[~kept], values, "x", ms=size + 1, mew=0.7, c=_RED, clip_on=False)
    for i, (label, spans) in enumerate(list(_alarms(events, along, x[-1] * unit).items())[:12]):
        for start, end in spans:
            legend["alarm"] = axes.axvspan(start / unit, end / unit, color=_RED, alpha=0.08, lw=0, zorder=0)
        start = max(spans, key=lambda span: span[1] - span[0])[0] / unit
        side = "right" if start > x[0] + 0.85 * np.ptp(x) else "left"
        place = axes.get_xaxis_transform()
        axes.text(start, 0.98 - 0.07 * (i % 6), label, transform=place, c=_RED, ha=side, va="top", zorder=5)

    axes.set(ylim=(low, high), xlabel="UTC" if dated else along, xmargin=0.005)
    if dated:
        locator = dates.AutoDateLocator()  # type: ignore[no-untyped-call]
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    labels = [f" {label}" for label in legend]  # One that began with an underscore would be dropped.
    axes.legend(
        legend.values(), labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, markerscale=2
    )


def _share_a_level(rows: Columns) -> bool:
    """Say whether all the rows of a reading have the same level, as they do in a group."""
    together = np.flatnonzero((np.diff(rows["step"]) == 0) & ~np.isnan(rows["level"][1:]))
    return bool((rows["level"][together] == rows["level"][together + 1]).all())


def _value_range(rows: Columns, kept: np.ndarray) -> tuple[float, float]:
    """Span the level and the values in use. Flagged values may stretch that by as much again."""
    usual = np.concatenate([rows["value"][kept], rows["level"][np.isfinite(rows["level"])]])
    low, high = (usual.min(), usual.max()) if len(usual) else (rows["value"].min(), rows["value"].max())
    span = high - low or abs(high) or 1.0
    near = np.clip(rows["value"], low - span / 2, high + span / 2)
    return min(low, near.min()) - 0.05 * span, max(high, near.max()) + 0.05 * span


def _alarms(events: list[dict[str, Any]], along: str, end: float) -> dict[str, list[list[float]]]:
    """Find when each alarm was open, by its label."""
    spans: dict[str, list[list[float]]] = {}
    for event in events:
        label = printable(": ".join(filter(None, [(event["sensor"] or "")[:30], event["reason"]])))
        if event[along] is not None and event["event"] == "raised":
            spans.setdefault(label, []).append([event[along], end])
        elif event[along] is not None and label in spans:
            spans[label][-1][1] = event[along]
    return spans
