"""What the supervisor sends to a worker process as it starts."""

from typing import Literal, NamedTuple


class WorkerArgs(NamedTuple):
    config: str
    """The text of the supervisor's config, so that a restart does not pick up an edit that the rest lack."""
    folder: str
    """Where the files that the config names are looked for."""
    log_format: Literal["text", "json"]
    number: int = 0
    address: str = ""
    """The Unix socket on which the worker serves HTTP to the supervisor."""
