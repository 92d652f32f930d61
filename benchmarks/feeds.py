"""Alarms and levels on real feeds and simulated fleets: `python -m benchmarks.feeds FOLDER`.

FOLDER holds the feeds, `scoreboard.py` and `fleet.py`, which are not part of the project. Each feed goes
through `init` on its first days and then `replay`, with no edits, and is scored on the later days.
"""

import argparse
import importlib
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

_PROGRAM = str(Path(sys.executable).with_name("streamfilter"))
_OF_FEEDS = ("false", "named", "flagged", "caught", "covered", "forecast", "level")
_OF_FLEETS = ("false", "named", "hours", "repeats", "level", "covered", "width")
_OF_RULES = _OF_FLEETS[:4]


def _feeds(scoreboard: Any) -> Iterator[Sequence[str]]:
    yield "Feed", *_OF_FEEDS
    false = months = 0
    for name, feed, *targets in scoreboard.cases(list(scoreboard.CASES)):
        out = scoreboard.run(feed, _PROGRAM)
        figures = scoreboard.measure(feed, out, *targets)
        false, months = false + getattr(out, "false", 0), months + getattr(out, "months", 0)
        yield name, *(figures.get(column, [""])[0] for column in _OF_FEEDS)
    yield f"All, in {months:.0f} sensor-months", str(false)


def _fleets(fleet: Any, seeds: Sequence[int]) -> Iterator[Sequence[str]]:
    yield "Fleet", "Seed", *_OF_FLEETS, *(f"rules: {column}" for column in _OF_RULES)
    for name in ("offices", "unlike"):
        for seed in seeds:
            rooms = fleet.build(fleet.FLEETS[name], seed)
            ours = fleet.measure(rooms, fleet.run(rooms, _PROGRAM))[0]
            rules = fleet.measure(rooms, fleet.plain_rules(rooms))[0]
            yield name, str(seed), *(ours[c][0] for c in _OF_FLEETS), *(rules[c][0] for c in _OF_RULES)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(101, 106))
    arguments = parser.parse_args()
    sys.path.insert(0, arguments.folder)
    scoreboard, fleet = map(importlib.import_module, ("scoreboard", "fleet"))
    for table in (_fleets(fleet, arguments.seeds), _feeds(scoreboard)):
        for k, cells in enumerate(table):
            print(
                "|", " | ".join(cells), "|" + ("\n|---|" + "--:|" * (len(cells) - 1)) * (k == 0), flush=True
            )
        print()


if __name__ == "__main__":
    main()
