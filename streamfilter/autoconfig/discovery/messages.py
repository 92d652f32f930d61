"""Messages as samples: a row for each message, and one for each item of a list of readings."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

import numpy as np

from streamfilter.autoconfig.discovery.outline import Outline, Outliner, Part
from streamfilter.autoconfig.sample import ColumnBuilder, Sample
from streamfilter.config import Config
from streamfilter.errors import UsageError
from streamfilter.files.errors import NeedsSetting
from streamfilter.jit import Floats, Ints
from streamfilter.wire.input.cells import Problem
from streamfilter.wire.input.documents import Parser
from streamfilter.wire.input.parsed import Parsed, ParsedCells
from streamfilter.wire.input.paths import to_label
from streamfilter.wire.input.scalars import Numbers
from streamfilter.wire.reading import Record

_MOST_CELLS = 6_000_000
_MOST_FIELDS = 2_000
_MOST_LISTS = 32


def message_samples(
    name: str, batches: Iterable[Sequence[Record]], parser: Parser, config: Config
) -> list[Sample]:
    """Read every path that the messages have. The first sample is of their outer fields."""
    outliner, problem, count = Outliner(config.limits.nesting), None, 0
    builders: dict[Part, _SampleBuilder] = {}
    for records in batches:
        alike: dict[Outline, list[Parsed]] = {}
        for record in records:
            keyed, documents = parser.messages(record, decode_key=True)
            for document in documents:
                if isinstance(document, Problem):
                    problem = problem or document
                else:
                    outline = outliner.outline(document, bool(keyed.key))
                    alike.setdefault(outline, []).append(Parsed(count := count + 1, document, keyed))
        for outline, messages in alike.items():
            for part, paths in outline.parts.items():
                if part in builders or len(builders) < _MOST_LISTS:
                    builders.setdefault(part, _SampleBuilder(part, config)).add(messages, paths)
        if sum(builder.cells for builder in builders.values()) > _MOST_CELLS:
            break
    if not builders:
        raise (
            NeedsSetting(f"{name} holds no readings: {problem.detail}")
            if problem
            else UsageError(f"{name} holds no readings")
        )
    return [sample for builder in builders.values() if (sample := builder.sample(name)).names and len(sample)]


class _SampleBuilder:
    def __init__(self, part: Part, config: Config) -> None:
        self._part, self._config, self._missing = part, config, Numbers(config.input.missing).words
        self._columns: dict[str, ColumnBuilder] = {}
        self._messages: list[Ints] = []
        self._received: list[Floats] = []
        self._size = self.cells = 0

    def add(self, messages: list[Parsed], paths: Iterable[str]) -> None:
        cells = ParsedCells(messages, self._part.within)
        rows = (
            cells.rows[cells.filled(self._part.known_by, cells.rows)] if self._part.known_by else cells.rows
        )
        places = np.arange(self._size, self._size + len(rows))
        for path in paths:
            if path not in self._columns and len(self._columns) < _MOST_FIELDS:
                self._columns[path] = ColumnBuilder(self._missing)
            if path in self._columns:
                self._columns[path].add(places, list(map(_text, cells.values(path, rows))))
                self.cells += len(rows)
        self._messages.append(cells.messages(rows))
        self._received.append(cells.received[rows])
        self._size += len(rows)

    def sample(self, name: str) -> Sample:
        """Make the sample, with its rows in the feed's order."""
        received, (within, known_by) = np.concatenate(self._received), self._part
        return Sample(
            name,
            list(self._columns),
            [builder.column() for builder in self._columns.values()],
            self._size,
            self._config,
            received=None if np.isnan(received).all() else received,
            where={known_by: "*"} if known_by else {},
            within=within,
            among_others=bool(within),
        ).take(np.argsort(np.concatenate(self._messages), kind="stable"))


def _text(value: Any) -> str:
    if type(value) is str:
        return value
    return value.isoformat() if isinstance(value, datetime) else to_label(value) or ""
