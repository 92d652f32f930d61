"""`streamfilter forecast`."""

from pathlib import Path
from typing import Annotated

import typer

from streamfilter.cli.common.options import ConfigPath, FormatOption, LayoutOption, ReadingsPath


def forecast(
    config: ConfigPath,
    file: ReadingsPath,
    steps: Annotated[int, typer.Option(min=1, max=100_000, metavar="K", help="How many steps ahead.")] = 1,
    future: Annotated[
        Path | None,
        typer.Option(metavar="ROWS", help="Regressors for the steps ahead: rows like FILE's, values empty."),
    ] = None,
    layout: LayoutOption = None,
    format: FormatOption = None,
) -> None:
    """Filter a file, and print each stream's next K steps."""
    from streamfilter.cli.common import offline
    from streamfilter.cli.common.future_regressors import future_regressors
    from streamfilter.cli.common.writing import for_files, write_forecasts
    from streamfilter.config import load_config
    from streamfilter.engine import Engine
    from streamfilter.errors import UsageError
    from streamfilter.files import Report, read_batches

    settings, chosen = for_files(load_config(config), layout, format)
    if future and not any(model.regressors for model in settings.models.values()):
        raise UsageError("--future gives regressors, and no model has any")
    offline.warn_if_explosive(settings)
    engine, report = Engine(settings), Report(file)
    for decoded in read_batches(file, settings):
        parts, dead_letters, *_ = engine.advance(decoded)
        report.add(sum(len(accepted.reading_index) for _, accepted in parts), dead_letters, decoded.skipped)
    report.finish()
    regressors = future_regressors(engine, read_batches(future, settings), str(future)) if future else {}
    with offline.writing_to() as out:
        for streams in engine.models:
            known = regressors.get(streams, {})
            if streams.model.regressors and any(
                len(known.get(s, ())) < steps for s in streams.slots.values()
            ):
                offline.warn(
                    streams.model.name,
                    "`signal` and `forecast` are null where the regressors are unknown; "
                    "--future gives them, with a row for each stream and step",
                )
        write_forecasts(engine, steps, regressors, settings.output, out, chosen)
