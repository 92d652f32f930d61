"""What the file commands say on standard error."""

import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from streamfilter.errors import UsageError
from streamfilter.wire.reading import DeadLetter

_MOST_ON_A_TERMINAL = 20


def note(text: str) -> None:
    """Print one line for the user."""
    print(printable(text), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Escape text from a file, so that it cannot break the line or steer the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12:,} more" if len(names) > 12 else "")


class Report:
    """Names each bad row by its line, and sums up at the end."""

    def __init__(self, path: Path | str, unit: str = "line") -> None:
        self._unit = unit
        self._name = "standard input" if str(path) == "-" else str(path)
        self._reasons: Counter[str] = Counter()
        self._first: DeadLetter | None = None
        self._skipped = 0
        self.readings = 0

    @property
    def bad_rows(self) -> int:
        return self._reasons.total()

    def add(self, readings: int, dead_letters: Iterable[DeadLetter], skipped: int = 0) -> None:
        """Count a batch: the readings that were used, and the rows that were not."""
        self.readings += readings
        self._skipped += skipped
        for letter in dead_letters:
            self._first = self._first or letter
            self._reasons[letter.reason] += 1
            count = self._reasons[letter.reason]
            if count <= _MOST_ON_A_TERMINAL or not sys.stderr.isatty():
                note(f"{self._name}, {self._unit} {letter.position}: {letter.reason}: {letter.detail}")
            elif count == _MOST_ON_A_TERMINAL + 1:
                note(f"more rows have {letter.reason}; send standard error to a file to see them all")

    def finish(self, may_be_empty: bool = False) -> None:
        """Print the summary. A file that gave no reading at all is a mistake."""
        summary = f"{self._name}: {counted(self.readings, 'reading')}"
        if self._reasons:
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in self._reasons.most_common())
            summary += f", {counted(self.bad_rows, 'bad row')} ({reasons})"
        if self._skipped:
            summary += f", {self._skipped:,} passed over"
        note(summary)
        if self.readings or may_be_empty:
            return
        if self._first:
            raise UsageError(f"no row of {self._name} could be used; the first: {self._first.detail}")
        reason = "input.where passes over every row" if self._skipped else "it has no rows of data"
        raise UsageError(f"{self._name} holds no readings: {reason}")
