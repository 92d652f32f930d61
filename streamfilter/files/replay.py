"""The engine over a file or a pipe."""

import dataclasses
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

from msgspec.structs import replace

from streamfilter.config import Config
from streamfilter.engine import Engine
from streamfilter.files.bookmarks import Progress
from streamfilter.files.reader import batches, open_source
from streamfilter.files.sqlite_store import Store
from streamfilter.files.stderr import Report, note


def replay(config: Config, path: Path, state: Path | None, out: BinaryIO) -> None:
    """Write a posterior for each reading, as JSON Lines.

    A batch is written before its states are committed, so a crash may repeat output but never loses any.
    """
    engine = Engine(dataclasses.replace(config, output=replace(config.output, format="json")))
    with ExitStack() as stack:
        source = stack.enter_context(open_source(path, config))
        store = stack.enter_context(Store(state)) if state else None
        progress = Progress(source, store) if store and source.is_file else None
        if store:
            engine.restore(store.list())
            engine.finish_restore()
        applied = progress.applied if progress else 0
        if applied:
            note(f"{source.name}: continuing after line {applied:,}, since {state} has the lines up to there")
        report = Report(path)
        for decoded in batches(source, config, applied):
            result = engine.process(decoded)
            if result.values:
                out.write(result.values.lines())
                out.flush()
            report.add(len(result.values), result.dead_letters, decoded.skipped)
            if store:
                _save(engine, store)
                if progress and result.values:
                    # Bad rows at the end stay unread: one may be half written, or the config at fault.
                    progress.advance(result.record_index[-1])
                store.commit()
        report.finish(may_be_empty=applied > 0 or (not source.is_file and not report.bad_rows))


def _save(engine: Engine, store: Store) -> None:
    changes = engine.take_states()
    store.delete(key for key, value in changes if value is None)
    store.put((key, value) for key, value in changes if value is not None)
