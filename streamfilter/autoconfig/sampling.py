"""Chooses the records that `init` works on, within fixed bounds of time and memory.

A feed that fits is taken whole. Of a larger one, a survey shows which labels tell its series apart. Then each
record gets a rank, and those with the lowest ranks are kept.

At first every block of the feed is ranked. Later only those are that have a new form of record, or in which
a glance at one record in 16 finds one to keep. In the end ever fewer blocks are looked at.
"""

import math
import pickle
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import compress

import numpy as np

from streamfilter.autoconfig.feeds import Chunk, Feed
from streamfilter.autoconfig.ranks import MOST_FORMS, FormRanks, SeriesRanks, forms_of
from streamfilter.config import Config
from streamfilter.files.source import Block
from streamfilter.jit import Floats
from streamfilter.wire.reading import Decoded

MOST_RECORDS = 200_000

_MOST_BYTES_PASSED = 2**30
_SURVEY_RECORDS, _SURVEY_BYTES, _PROBES, _PROBE_RECORDS = 20_000, 2 * 2**20, 128, 64
_THOROUGH_EFFORT, _MOST_EFFORT = 1_200_000, 3_000_000
"""In short records that are read the quick way."""
_COST_OF_PARSING, _COST_OF_A_READING, _COST_OF_A_BYTE = 8, 0.1, 1 / 256
_GLANCE = 16


class Selection:
    """The records that were kept, in the feed's order."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._pieces: list[tuple[bytes, Floats, Floats]] = []
        """Each chunk, with its records' ranks and their shares of the room."""
        self._held, self._bar = 0.0, math.inf
        self.passed = 0
        """How many lines or records the feed has, as far as it was read."""
        self.limit = ""
        """What was not looked at, in words."""

    def __iter__(self) -> Iterator[Chunk]:
        return (_unpacked(packed) for packed, _, _ in self._pieces)

    def __len__(self) -> int:
        return sum(len(ranks) for _, ranks, _ in self._pieces)

    @property
    def is_whole(self) -> bool:
        return self._bar == math.inf

    @property
    def has_gaps(self) -> bool:
        """Whether even the series that are followed come in stretches."""
        return self._bar < 2

    def wants(self, ranks: Floats) -> bool:
        return bool((ranks < self._bar).any())

    def offer(self, chunk: Chunk, texts: list[bytes], ranks: Floats) -> None:
        if (wanted := ranks < self._bar).any():
            sizes = np.fromiter(map(len, texts), dtype=float, count=len(texts))[wanted]
            shares = np.maximum(sizes / self._feed.most_bytes, 1 / MOST_RECORDS)
            self._pieces.append((_packed(chunk, wanted), ranks[wanted], shares))
            self._held += shares.sum()
        if self._held > 1.5:
            self.prune()

    def prune(self) -> None:
        """Drop the highest ranks until the rest fit, and take no more of those."""
        if self._held <= 1.001:
            return
        ranks, shares = (np.concatenate([piece[k] for piece in self._pieces]) for k in (1, 2))
        order = np.argsort(ranks, kind="stable")
        count = int(np.searchsorted(np.cumsum(shares[order]), 1.0))
        kept = np.zeros(len(ranks), dtype=bool)
        kept[order[:count]] = True
        self._bar, self._held = ranks[order[count]], shares[kept].sum()
        masks = np.split(kept, np.cumsum([len(piece[1]) for piece in self._pieces])[:-1])
        self._pieces = [
            (packed if own.all() else _packed(_unpacked(packed), own), own_ranks[own], own_shares[own])
            for (packed, own_ranks, own_shares), own in zip(self._pieces, masks, strict=True)
            if own.any()
        ]


def _packed(chunk: Chunk, wanted: np.ndarray) -> bytes:
    """Pack some records. Named tuples go as plain ones, which is several times quicker."""
    mask, kind = wanted.tolist(), type(chunk.records[0])
    records = compress(chunk.records, mask)
    return pickle.dumps(
        (list(compress(chunk.positions, mask)), list(records if kind is list else map(tuple, records)), kind)
    )


def _unpacked(packed: bytes) -> Chunk:
    positions, records, kind = pickle.loads(packed)
    return Chunk(positions, records if kind is list else list(map(partial(tuple.__new__, kind), records)))


def select(feed: Feed, config_for: Callable[[list[Chunk]], Config]) -> Selection:
    """Choose the sample. `config_for` makes, of the survey, a config whose streams are `QUANTITY/SITE`."""
    selection, survey = Selection(feed), _survey(feed)
    if survey is None:
        for chunk in feed.chunks(feed.blocks()):
            selection.offer(chunk, feed.texts(chunk.records), np.zeros(len(chunk.records)))
        return selection
    ranking = _Ranking(feed, config_for(survey), survey, selection)
    del survey
    for chunk in feed.chunks(ranking.promising_blocks()):
        ranking.offer(chunk)
    selection.prune()
    return selection


class _Ranking:
    def __init__(self, feed: Feed, config: Config, survey: list[Chunk], selection: Selection) -> None:
        self._feed, self._selection = feed, selection
        self._series = SeriesRanks(map(feed.decoder(config), survey))
        self._decode, self._glance = feed.decoder(config), feed.decoder(config)
        self._forms, self._blocks_with = FormRanks(), Counter[int]()
        self._effort = 0.0

    def promising_blocks(self) -> Iterator[Block]:
        feed, selection, size, skipped, spots = self._feed, self._selection, 0, 0, 0
        for number, block in enumerate(feed.blocks()):
            if (size := size + _size(feed, block)) > _MOST_BYTES_PASSED:
                selection.limit += " The rest was not read."
                return
            selection.passed += len(block.lines)
            if self._effort > _MOST_EFFORT:
                selection.limit = (
                    selection.limit or f" From {feed.unit} {block.first:,} on there were only spot checks."
                )
                if (skipped := skipped + 1) >= 8 << spots // 16:
                    skipped, spots = 0, spots + 1
                    yield block
            elif (
                self._effort < _THOROUGH_EFFORT
                or self._has_a_new_form(block)
                or self._has_a_find(block, number)
            ):
                yield block

    def offer(self, chunk: Chunk) -> None:
        if chunk.records:
            texts = self._feed.texts(chunk.records)
            decoded, ranks = self._decoded(self._decode, chunk, texts), self._forms.ranks(texts)
            np.minimum.at(ranks, np.array(decoded.record_index, dtype=np.int64), self._series.ranks(decoded))
            self._selection.offer(chunk, texts, ranks)

    def _has_a_new_form(self, block: Block) -> bool:
        known, forms = self._blocks_with, set(forms_of(self._feed.texts(block.lines)))
        known.update(forms if len(known) < MOST_FORMS else forms & known.keys())
        return any(0 < known[form] <= _GLANCE for form in forms)

    def _has_a_find(self, block: Block, number: int) -> bool:
        lines = block.lines[number % _GLANCE :: _GLANCE]
        chunks = (
            chunk
            for chunk in self._feed.chunks([Block(block.first, lines)] if lines else [])
            if chunk.records
        )
        found = (self._decoded(self._glance, chunk, self._feed.texts(lines)) for chunk in chunks)
        return any(self._selection.wants(self._series.ranks(own, counted=False)) for own in found)

    def _decoded(self, decode: Callable[[Chunk], Decoded], chunk: Chunk, texts: list[bytes]) -> Decoded:
        """Decode a chunk, with positions in it, and count the effort."""
        parsed, decoded = self._feed.parsed, decode(chunk._replace(positions=range(len(chunk.records))))
        self._effort += max(len(texts), _COST_OF_A_BYTE * sum(map(len, texts)))
        self._effort += _COST_OF_PARSING * (self._feed.parsed - parsed) + _COST_OF_A_READING * len(
            decoded.readings
        )
        return decoded


def _size(feed: Feed, block: Block) -> int:
    """Estimate a block's bytes from some of its lines."""
    some = feed.texts(block.lines[:: len(block.lines) // 16 + 1])
    return sum(map(len, some)) * len(block.lines) // len(some)


def _survey(feed: Feed) -> list[Chunk] | None:
    """Take the feed's start, and a few records from all along it. None means that the whole feed fits."""
    start: list[Block] = []
    probes: list[Block] = []
    count, passed, stride, later = 0, 0, 1, 0
    for block in feed.blocks():
        size = _size(feed, block)
        if count < _SURVEY_RECORDS and passed < _SURVEY_BYTES:
            start.append(block)
        elif (later := later + 1) % stride == 0:
            room = _SURVEY_BYTES // _PROBES * len(block.lines) // (size + 1)
            probes += [Block(block.first, block.lines[: min(room, _PROBE_RECORDS)])] if room else []
            if len(probes) > _PROBES:
                probes, stride = probes[1::2], 2 * stride
        count, passed = count + len(block.lines), passed + size
        if passed > _MOST_BYTES_PASSED:
            break
    return None if count <= MOST_RECORDS and passed <= feed.most_bytes else list(feed.chunks(start + probes))
