"""Running configs over past readings, and keeping only their alarms."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamfilter.config import Config
from streamfilter.engine import Engine
from streamfilter.errors import UsageError
from streamfilter.files import read_batches
from streamfilter.files.order import in_time_order
from streamfilter.files.stderr import counted, note
from streamfilter.kafka.past import read_past
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.reading import Decoded

_PROGRESS_SECONDS = 2.0


@dataclass
class Episode:
    """One alarm, from being raised to being cleared."""

    reason: str
    stream: str
    sensor: str | None
    raised: float | None
    cleared: float | None = None
    open: bool = True


class Trial:
    """One config's engine, which starts with no states and publishes nothing."""

    def __init__(self, name: str, config: Config) -> None:
        self.name, self.config = name, config
        self.episodes: list[Episode] = []
        self.readings = 0
        self.unusable: Counter[str] = Counter()
        self.start = self.end = math.nan
        self._engine = Engine(config)
        self._open: dict[tuple[str, str, str | None], Episode] = {}
        self._first_problem = ""

    def add(self, decoded: Decoded) -> None:
        advanced = self._engine.advance(decoded)
        self._engine.discard_changes()
        for _, accepted in advanced.parts:
            self.readings += len(accepted.reading_index)
            self.start = float(np.fmin.reduce(accepted.out.t, initial=self.start))
            self.end = float(np.fmax.reduce(accepted.out.t, initial=self.end))
        for letter in advanced.dead_letters:
            self.unusable[letter.reason] += 1
            self._first_problem = self._first_problem or letter.detail
        for event in advanced.events:
            key = event.reason, event.stream, event.sensor
            if event.event == "raised":
                self._open[key] = Episode(*key, event.t)
                self.episodes.append(self._open[key])
            elif episode := self._open.pop(key, None):
                episode.cleared, episode.open = event.t, False

    def finish(self, source: str) -> None:
        """Refuse a trial without readings, whose lack of alarms would mislead."""
        if not self.readings:
            cause = f"; the first problem: {self._first_problem}" if self._first_problem else ""
            raise UsageError(f"{self.name} finds no readings in {source}{cause}")
        if self.unusable:
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in self.unusable.most_common())
            note(f"{self.name}: some records were not used ({reasons}); the first: {self._first_problem}")


class _Progress:
    def __init__(self) -> None:
        self._due = 0.0

    def show(self, trial: Trial, share: float | None = None) -> None:
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + _PROGRESS_SECONDS
            counts = f"{counted(trial.readings, 'reading')}, {counted(len(trial.episodes), 'alarm')}"
            note(f"{trial.name}: {counts} so far" + ("" if share is None else f" ({share:.0%})"))


def over_file(trials: Sequence[Trial], path: Path) -> None:
    """Run each trial over a file, in order of time."""
    progress = _Progress()
    for trial in trials:
        for decoded in in_time_order(read_batches(path, trial.config)):
            trial.add(decoded)
            progress.show(trial)
        trial.finish(str(path))


def over_topic(trials: Sequence[Trial], since: float | None) -> None:
    """Run the trials over the same records, those of the first one's input topics."""
    config, progress = trials[0].config, _Progress()
    topics = config.kafka.input_topics
    for trial in trials[1:]:
        if set(trial.config.kafka.input_topics) != set(topics):
            raise UsageError(f"{trial.name} has another kafka.input_topic, so the two cannot be compared")

    async def run() -> None:
        decoders = [Decoder(trial.config, topic=topics[0]) for trial in trials]
        async for records, share in read_past(config, since):
            for trial, decoder in zip(trials, decoders, strict=True):
                await decoder.prepare(records)
                trial.add(decoder.decode(records))
            progress.show(trials[0], share)

    asyncio.run(run())
    for trial in trials:
        trial.finish(", ".join(map(repr, topics)) + ("" if since is None else " in that time"))
