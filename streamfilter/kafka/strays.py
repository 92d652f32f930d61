"""Finding the records that arrive on another partition than their stream's, before they are filtered."""

import asyncio
import statistics
import time
from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamfilter.engine import Engine
from streamfilter.kafka.claims import RESTORE_GRACE
from streamfilter.kafka.client.partitioners import PARTITIONERS
from streamfilter.kafka.dead_letter_cap import WRONG_PARTITION
from streamfilter.kafka.worker import Worker
from streamfilter.wire import columns
from streamfilter.wire.reading import DeadLetter, Decoded

_YIELD_SECONDS = 2.0
_YIELD_EVERY_SECONDS = 20.0
_MOST_EXAMINED = 256


class Strays:
    """Knows which streams belong on one partition. `held` has those with a state there."""

    def __init__(self, worker: Worker, partition: int, held: Engine) -> None:
        self._worker, self._partition, self._held = worker, partition, held
        self._settings = worker.config.kafka
        self._leftovers_until: float | None = time.monotonic() + RESTORE_GRACE
        self._next_yield = 0.0
        self.caught_up = False
        """Set once the backlog that the session began with has been read."""

    async def find(self, names: Sequence[str]) -> dict[str, int]:
        """Return those of a batch's streams that live on another partition, each with that partition."""
        worker, partition = self._worker, self._partition
        if worker.topics[self._settings.source].partitions == 1:
            return {}
        new = [name for name in worker.claims.unclaimed(partition, names) if name not in self._held]
        if worker.copied:
            homes = ((name, worker.copied.home(name.encode(errors="replace"))) for name in new)
            return {name: home for name, home in homes if home != partition}
        if pause := self._pause(names, new):
            await asyncio.sleep(pause)
            await worker.claims.refresh()
            self._leftovers_until, self._next_yield = None, time.monotonic() + _YIELD_EVERY_SECONDS
        return {name: owner for name in new if (owner := worker.claims.owner(name)) is not None}

    def remove(self, decoded: Decoded, strays: dict[str, int]) -> Decoded:
        """Turn the readings of the `strays` into dead letters."""
        names = columns.parts(decoded.readings, "stream")
        kept = [k for k, name in enumerate(names) if name not in strays]
        letters = {
            at: DeadLetter(at, WRONG_PARTITION, self._explain(name, strays[name]))
            for name, at in zip(names, decoded.record_index, strict=True)
            if name in strays
        }
        others = [letter for letter in decoded.dead_letters if letter.position not in letters]
        return decoded._replace(
            readings=columns.take(decoded.readings, np.array(kept, dtype=np.int64)),
            record_index=[decoded.record_index[k] for k in kept],
            dead_letters=[*letters.values(), *others],
        )

    def _explain(self, stream: str, home: int) -> str:
        first, second = sorted([home, self._partition])
        remedy = "Key the records by stream, or set kafka.repartition = true"
        if self._settings.repartition:
            remedy = (
                "It was copied under another [input]; send it again with `streamfilter dead-letters resend`"
            )
        return (
            f"the stream {stream[:200]!r} is on partitions {first} and {second} of "
            f"{self._settings.source!r}, and its filter is on {home}. {remedy}"
        )

    def _pause(self, names: Sequence[str], new: Sequence[str]) -> float:
        """Return how long to wait for other partitions' claims, before judging the `new` streams."""
        now, claims = time.monotonic(), self._worker.claims
        unowned = [name for name in new if claims.owner(name) is None]
        # A claim may be left over from before an import. Its partition drops it on restoring.
        pause = self._leftovers_until - now if self._leftovers_until and len(unowned) < len(new) else 0.0
        # In a backlog a stray may be read before its stream's other records, and must not win the claim.
        if not self.caught_up and now >= self._next_yield and self._any_out_of_place(names, unowned):
            pause = max(pause, _YIELD_SECONDS)
        return max(pause, 0.0)

    def _any_out_of_place(self, names: Sequence[str], unowned: Sequence[str]) -> bool:
        """Tell whether a new stream defies the partitioner that fits the rest, or is alone in coming once."""
        if not 0 < len(unowned) <= _MOST_EXAMINED:
            return False
        counts, partitions = Counter(names), self._worker.topics[self._settings.source].partitions
        sample = list(counts)[:16]
        for hashed in PARTITIONERS.values() if len(sample) >= 4 else ():
            fitting = {
                name
                for name in {*sample, *unowned}
                if hashed(name.encode(errors="replace")) % partitions == self._partition
            }
            if len(fitting.intersection(sample)) >= 0.75 * len(sample):
                return not fitting.issuperset(unowned)
        repeating = len(names) == 1 or statistics.median_high(counts.values()) >= 4
        return repeating and any(counts[name] == 1 for name in unowned)
