"""What the commands that study a whole file share."""

import gc
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from streamfilter.config import Config
from streamfilter.errors import UsageError
from streamfilter.files import Report, read_batches
from streamfilter.files.order import in_time_order
from streamfilter.files.stderr import note
from streamfilter.learning import Dataset, collect
from streamfilter.learning.mle.warnings import explosive


def read_datasets(config: Config, path: Path) -> dict[str, Dataset]:
    # A batch is tens of thousands of short-lived objects with no cycles among them.
    gc.set_threshold(200_000)
    report = Report(path)
    datasets = collect(config, in_time_order(read_batches(path, config)), report.add)
    report.finish()
    return datasets


def warn(model: str, text: str) -> None:
    note(f"warning: models.{model}: {text}")


def warn_if_explosive(config: Config) -> None:
    for name, model in config.models.items():
        if cause := explosive(model):
            warn(name, cause)


def progress_of(model: str) -> Callable[[str], None]:
    """Make a function that prints the first progress message, and then one every two seconds."""
    due = 0.0

    def say(text: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + 2
            note(f"models.{model}: {text}")

    return say


def require_writable(path: Path, *inputs: Path) -> None:
    """Refuse an output that cannot be written or is one of the inputs, before the work starts."""
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise UsageError(f"{path} is one of the inputs; write to another file")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        cause = (
            "it is a folder"
            if path.is_dir()
            else "permission denied"
            if path.parent.is_dir()
            else "no such folder"
        )
        raise UsageError(f"cannot write {path}: {cause}")


@contextmanager
def writing_to(path: Path | None = None) -> Iterator[BinaryIO]:
    """Open a file, or standard output, whose reader may leave once it has what it wants."""
    try:
        if path is None:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        else:
            with path.open("wb") as file:
                yield file
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        raise UsageError(f"cannot write {path or 'the output'}: {error.strerror}") from None
