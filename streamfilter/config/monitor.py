"""The `[http]` and `[metrics]` tables."""

import re
from typing import Annotated

from msgspec import Meta

from streamfilter.settings import Settings

_ADDRESS = re.compile(r"(?:\[([^\[\]\s]+)\]|([^:\[\]/\s]+)):([0-9]{1,5})")


class HttpSettings(Settings, frozen=True, kw_only=True):
    listen: str = "127.0.0.1:9464"
    unhealthy_after: Annotated[float, Meta(gt=0)] = 30.0
    """Seconds without progress after which /healthz fails."""

    def __post_init__(self) -> None:
        self.address()

    def address(self) -> tuple[str, int]:
        match = _ADDRESS.fullmatch(self.listen)
        if not match or int(match[3]) > 65535:
            raise ValueError(
                f'listen must be a host and a port, such as "127.0.0.1:9464" or "[::]:9464", '
                f"not {self.listen!r}"
            )
        return match[1] or match[2], int(match[3])


class MetricsSettings(Settings, frozen=True, kw_only=True):
    worst: Annotated[int, Meta(ge=0, le=1000)] = 20
    """How many of the streams that fit their model worst get series of their own."""
    streams: tuple[str, ...] = ()
    """Ids of streams that always do."""
    sensors: Annotated[int, Meta(ge=1, le=4096)] = 16
    """How many sensors of each such stream, worst first."""
    suspects: Annotated[int, Meta(ge=0, le=100_000)] = 1000
    """How many suspect sensors are named. All are counted."""
    alarms: Annotated[int, Meta(ge=0, le=100_000)] = 1000
    """How many open alarms are named. All are counted."""
    levels: Annotated[int, Meta(ge=0, le=100_000)] = 2000
    """How many streams have series for their level and readings: `streams`, and then the first to come."""
