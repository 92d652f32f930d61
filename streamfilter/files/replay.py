"""The engine over a file or a pipe."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from streamfilter.config import Config
from streamfilter.engine import Engine
from streamfilter.engine.engine import Advanced
from streamfilter.files.bookmarks import Progress
from streamfilter.files.order import in_time_order, with_order_checked
from streamfilter.files.reader import batches, open_source
from streamfilter.files.sqlite_store import Store
from streamfilter.files.stderr import Report, note
from streamfilter.wire import columns
from streamfilter.wire.output.records import RecordEncoder, row_type
from streamfilter.wire.reading import Decoded

_MOST_NUMBERS = 4_000_000
"""That are encoded at one time, so that large posteriors do not exhaust the memory."""


class Outputs(NamedTuple):
    results: BinaryIO
    format: str
    events: BinaryIO | None = None
    also: Callable[[Engine, Advanced], None] | None = None
    """Is shown each batch."""


def replay(
    config: Config,
    path: Path,
    state: Path | None,
    out: Outputs,
    *,
    sort: bool = False,
    name: str | None = None,
) -> None:
    """Filter a file, and write a line for each posterior or row.

    A batch is written before its states are committed, so a crash may repeat output but never loses any.
    """
    engine = Engine(config, out.format)
    with ExitStack() as stack:
        source = stack.enter_context(open_source(path, config, name))
        store = stack.enter_context(Store(state)) if state else None
        progress = Progress(source, store) if store and source.is_file else None
        if store:
            engine.restore(store.list())
            engine.finish_restore()
        applied = progress.applied if progress else 0
        if applied:
            note(f"{source.name}: continuing after line {applied:,}, since {state} has the lines up to there")
        report, writer, last_line = Report(source.name), _Writer(engine, config, out), 0

        def commit() -> None:
            if store:
                _save(engine, store)
                if progress and last_line:
                    # Bad rows at the end stay unread: one may be half written, or the config at fault.
                    progress.advance(last_line)
                store.commit()

        unsorted = batches(source, config, applied)
        for decoded in in_time_order(unsorted) if sort else with_order_checked(unsorted, source):
            last_line = max(last_line, writer.filter(decoded, report))
            if not sort:  # A sorted file has no line to resume from until it is finished.
                commit()
        if sort:
            commit()
        report.finish(may_be_empty=applied > 0 or (not source.is_file and not report.bad_rows))


class _Writer:
    def __init__(self, engine: Engine, config: Config, out: Outputs) -> None:
        self._engine, self._out = engine, out
        self._header = RecordEncoder(row_type(config.output), out.format).header()
        outputs = max(len(m.canonical.system.outputs.row) + m.width for m in config.models.values())
        numbers = outputs * (outputs if config.output.covariance == "full" else 3)
        self._at_once = max(_MOST_NUMBERS // (numbers * (1 + len(config.output.horizons))), 1)

    def filter(self, whole: Decoded, report: Report) -> int:
        """Filter a batch and write its results. Returns the last line that gave a reading, or 0."""
        engine, out, last_line = self._engine, self._out, 0
        for decoded in _cut(whole, self._at_once):
            advanced = engine.advance(decoded)
            if values := engine.publish(decoded, advanced).values:
                out.results.write(self._header)
                out.results.write(values.lines())
                out.results.flush()
                self._header = b""
            if out.events and advanced.events:
                out.events.write(engine.encode_events(advanced.events)[1].lines())
                out.events.flush()
            if out.also:
                out.also(engine, advanced)
            used = [k for _, accepted in advanced.parts for k in accepted.reading_index.tolist()]
            report.add(len(used), advanced.dead_letters, decoded.skipped)
            last_line = max(last_line, max(map(decoded.record_index.__getitem__, used), default=0))
        return last_line


def _cut(decoded: Decoded, size: int) -> Iterator[Decoded]:
    """Cut a batch into pieces of at most `size` readings. The first has what was refused and skipped."""
    if len(decoded.readings) <= size:
        yield decoded
        return
    for start in range(0, len(decoded.readings), size):
        readings = columns.take(decoded.readings, np.arange(start, min(start + size, len(decoded.readings))))
        yield decoded._replace(readings=readings, record_index=decoded.record_index[start : start + size])
        decoded = decoded._replace(dead_letters=(), skipped=0)


def _save(engine: Engine, store: Store) -> None:
    changes = engine.take_states()
    store.delete(key for key, value in changes if value is None)
    store.put((key, value) for key, value in changes if value is not None)
