"""Which streams have their levels in the metrics, when there is no room for all."""

import logging
from collections.abc import Collection, Sequence
from itertools import chain

from streamfilter.config.monitor import MetricsSettings

log = logging.getLogger(__name__)


class ExportedLevels:
    """The named streams, and then the others in the order in which they came. A newcomer displaces none."""

    def __init__(self, settings: MetricsSettings) -> None:
        self._settings = settings
        self._places: Collection[str] = ()
        self.left_out = 0

    def choose(self, held: Sequence[Collection[str]], restoring: bool) -> Collection[str]:
        """Choose among the streams held. While some are `restoring`, the absent keep their place."""
        most = self._settings.levels
        chosen: dict[str, None] = {}
        known = chain(self._settings.streams, self._places)
        for name in chain((name for name in known if any(name in own for own in held)), *held):
            if len(chosen) == most:
                break
            chosen[name] = None
        before, self.left_out = self.left_out, max(sum(map(len, held)) - most, 0)
        if self.left_out and most and not before:
            log.warning(
                "more streams are held than the %d of metrics.levels, so the rest have no level in /metrics; "
                "raise it, or name the streams that matter in metrics.streams",
                most,
            )
        if not restoring:
            self._places = chosen
        return chosen
