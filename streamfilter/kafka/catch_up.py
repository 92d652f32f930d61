"""How far, by the daemon's clock, a partition has been processed. No I/O and no clock of its own."""


class CatchUp:
    """`time` is the latest at which all that had been written is known to have been processed, or 0.

    A stream counts as silent or idle only up to then, since its later readings may be waiting unread.
    """

    def __init__(self) -> None:
        self.time = 0.0
        self._goal = (0, 0.0)

    def advance(self, position: int, end: int, as_of: float) -> None:
        """Note that all before `position` is processed, and that at `as_of` the log did not pass `end`."""
        if position >= end:
            self._goal = (end, as_of)
        if position >= self._goal[0]:  # Under steady traffic the end is never reached, but an earlier one is.
            self.time, self._goal = max(self.time, self._goal[1]), (end, as_of)
