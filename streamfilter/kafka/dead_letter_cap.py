"""When dead letters stop the daemon: if the config or the feed as a whole is wrong, never for one device."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

from streamfilter.config.limits import Limits
from streamfilter.errors import StreamfilterError
from streamfilter.kafka.dead_letters import DeadLetterRecord

WRONG_PARTITION = "wrong_partition"

_LARGE_FLEET = 200
"""A larger fleet counts as this many streams, since one window does not hear from them all."""
_STRAY_SHARE = 0.25
_UNKEYED_STRAYS = 5


class Fleet(NamedTuple):
    """The streams that failing ones are weighed against."""

    size: int
    knows: Callable[[str], bool]
    """Whether a stream is already counted in `size`."""
    others_failing: Collection[str] = ()
    """Streams that fail on the worker's other partitions."""


class DeadLetterCap:
    """Counts one partition's dead letters, window by window.

    Those that name a stream count only while most streams fail. The count is stored with the checkpoint,
    so that restarting does not drain the topic bit by bit.
    """

    def __init__(self, limits: Limits, window: tuple[int, int]) -> None:
        self._limits = limits
        self._start(window)

    def _start(self, window: tuple[int, int]) -> None:
        self.window = window
        """The records seen, and the dead letters that count."""
        self.failing: set[str] = set()
        """The streams with a dead letter in this window, and no reading used since."""
        self._anonymous, self._named = window[1], 0
        self._by_key = 0
        """Of the named ones, those that have only a key, which is no stream's name."""
        self._any_used = False
        self._strays: set[str] = set()
        self._stray_records = self._unkeyed_strays = self._seen_here = 0

    def count(
        self,
        records: int,
        letters: Sequence[DeadLetterRecord],
        used: Iterable[str],
        fleet: Callable[[], Fleet],
    ) -> None:
        """Add a batch, in which readings of the streams `used` were used. Raises if it passes the cap.

        A batch that is itself under the share always passes, so a corrected config gets going again.
        """
        limits, (seen, dead) = self._limits, self.window
        seen, self._seen_here = seen + records, self._seen_here + records
        for letter in letters:
            senders = _senders(letter)
            self.failing.update(senders)
            self._named += bool(senders)
            self._anonymous += not senders
        if self.failing or not self._any_used:
            working = set(used)
            self.failing -= working
            self._any_used |= bool(working)
        if letters and (share := limits.dead_letter_share) < 1:
            streams = fleet()
            self._by_key += sum(
                not letter.streams and not all(map(streams.knows, _senders(letter))) for letter in letters
            )
            self._count_strays(letters, streams)
            only_late = all(letter.reason == "too_late" for letter in letters)
            widespread = _most({*self.failing, *streams.others_failing}, streams, share, alone=not only_late)
            # A key may be a gateway's, such as Telegraf's host. It is one device's only if others work.
            dead = self._anonymous + (self._named if widespread else self._by_key * (not self._any_used))
            if dead > share * max(seen, limits.dead_letter_window) and len(letters) > share * records:
                raise StreamfilterError(_over_the_cap(dead, seen, share, letters))
        self.window = (seen, dead)
        if seen >= limits.dead_letter_window:
            self._start((0, 0))

    def _count_strays(self, letters: Sequence[DeadLetterRecord], fleet: Fleet) -> None:
        """Stop well before the cap if the feed is not keyed by stream: its filters get only part of it."""
        strays = [letter for letter in letters if letter.reason == WRONG_PARTITION]
        for stray in strays:
            self._strays.update(stray.streams)
            self._unkeyed_strays += (stray.record.key or b"").decode(errors="replace") not in stray.streams
        self._stray_records += len(strays)
        # Records that are keyed by stream, but by another partitioner, may be a batch that was sent again.
        many = (
            self._unkeyed_strays >= _UNKEYED_STRAYS
            or self._stray_records > self._limits.dead_letter_window / 10
        )
        usual = self._stray_records > _STRAY_SHARE * self._seen_here
        if strays and many and usual and _most(self._strays, fleet, _STRAY_SHARE, alone=True):
            raise StreamfilterError(
                f"{self._stray_records} of the last {self._seen_here} records are on the wrong partition; "
                f"stopping so that the rest stay unread. For example, {strays[0].detail}. "
                "If you change the producer, go on from its new records with "
                "`streamfilter state rewind --to end --reset-streams`"
            )


def _senders(letter: DeadLetterRecord) -> Sequence[str]:
    """Return the letter's streams or, if it could not be read that far, its key."""
    key = letter.record.key
    return letter.streams or ([key.decode(errors="replace")] if key else [])


def _most(streams: set[str], fleet: Fleet, share: float, alone: bool) -> bool:
    """Tell whether streams are over a share of the fleet. With `alone`, a fleet's only stream is."""
    if len(streams) > share * _LARGE_FLEET:
        return True
    size = fleet.size + sum(not fleet.knows(stream) for stream in streams)
    return len(streams) > share * size if len(streams) > 1 else alone and len(streams) == size == 1


def _over_the_cap(dead: int, seen: int, share: float, letters: Sequence[DeadLetterRecord]) -> str:
    reason = Counter(letter.reason for letter in letters).most_common(1)[0][0]
    example = next(letter for letter in letters if letter.reason == reason)
    return (
        f"{dead} of the last {seen} records are unusable, over limits.dead_letter_share ({share:g}); "
        f"stopping so that the rest stay unread. For example {example.topic!r} partition "
        f"{example.partition}, offset {example.record.offset}: {reason}: {example.detail}. Correct the "
        "config or the producer; to dead-letter them all, set limits.dead_letter_share = 1"
    )
