"""The demo's estimates beside the truth: a live table on a terminal, plain lines anywhere else."""

import asyncio
import math
from collections import defaultdict, deque
from dataclasses import dataclass
from statistics import fmean

import orjson
from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from streamfilter.sandbox.simulator import SimulatedReading

_BARS = "▁▂▃▄▅▆▇█"
_TREND_STEPS = 10
_COLUMNS = {"Stream": 12, "Truth": 5, "Level": 12, "Last 10 s": 10, "Simulated fault": 15, "Alarm": 13}


@dataclass
class _Comparison:
    reading: SimulatedReading
    estimate: float
    margin: float


class Board:
    """Pairs each level with the reading that it came from, tracks the alarms, and keeps the score."""

    def __init__(self) -> None:
        self.readings = 0
        self.started = asyncio.Event()
        self._awaited: dict[tuple[str, int], SimulatedReading] = {}
        self._rows: dict[str, _Comparison] = {}
        self._alarms: dict[str, list[str]] = defaultdict(list)
        self._trends: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=10))
        self._filter_squares = self._average_squares = 0.0
        self._covered = 0

    def expect(self, readings: list[SimulatedReading]) -> None:
        self._awaited.update({(reading.stream, reading.step): reading for reading in readings})

    def receive(self, message: bytes) -> None:
        """Take in a row or an event."""
        record = orjson.loads(message)
        if "event" in record:
            alarm = f"{record['sensor']}: {record['reason']}" if record["sensor"] else record["reason"]
            others = [other for other in self._alarms[record["stream"]] if other != alarm]
            self._alarms[record["stream"]] = others + [alarm] * (record["event"] == "raised")
            return
        reading, mean = self._awaited.pop((record["stream"], record["step"]), None), record["level"]
        if reading is None or record["level_upper"] is None:
            return
        present = [value for value in reading.y if value is not None]
        row = _Comparison(reading, mean, record["level_upper"] - mean)
        self._rows[reading.stream] = row
        if reading.step % _TREND_STEPS == 1:
            self._trends[reading.stream].append(mean)
        self.readings += 1
        self.started.set()
        self._filter_squares += (mean - reading.truth) ** 2
        self._average_squares += (fmean(present) - reading.truth) ** 2
        self._covered += abs(mean - reading.truth) <= row.margin

    def score(self) -> str:
        if not (count := self.readings):
            return "No readings yet."
        filtered, averaged = (math.sqrt(s / count) for s in (self._filter_squares, self._average_squares))
        return (
            f"{count:,} readings, {self._covered / count:.0%} with the truth in their 95% band.\n"
            f"RMS error {filtered:.2f} °C; the sensors' plain average has {averaged:.2f} °C."
        )

    async def show(self, console: Console) -> None:
        """Keep the display up to date until cancelled."""
        if not console.is_interactive:
            while True:
                await self.started.wait()
                for line in self._lines():
                    print(line, file=console.file, flush=True)
                await asyncio.sleep(1)
        with Live(console=console, auto_refresh=False) as live:
            while True:
                live.update(Group(self._table(), Text(self.score())), refresh=True)
                await asyncio.sleep(0.25)

    def _lines(self) -> list[str]:
        return [
            f"{stream}  step {row.reading.step:<5} truth {row.reading.truth:6.2f}  "
            f"level {row.estimate:6.2f} +/- {row.margin:.2f}  {', '.join(self._alarms[stream])}".rstrip()
            for stream, row in sorted(self._rows.items())
        ]

    def _table(self) -> Table:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for title, width in _COLUMNS.items():
            table.add_column(title, no_wrap=True, width=width)
        for stream, row in sorted(self._rows.items()):
            table.add_row(
                stream,
                f"{row.reading.truth:.2f}",
                Text.assemble((f"{row.estimate:.2f}", "bold"), (f" ± {row.margin:.2f}", "dim")),
                Text(_sparkline(self._trends[stream]), "cyan"),
                Text(str(row.reading.fault or ""), "yellow"),
                Text(" ".join(self._alarms[stream][:1]), "bold red"),
            )
        return table


def _sparkline(values: deque[float]) -> str:
    low, high = min(values, default=0), max(values, default=0)
    middle, span = (low + high) / 2, max(high - low, 1.0)
    return "".join(_BARS[round(((value - middle) / span + 0.5) * (len(_BARS) - 1))] for value in values)
