"""Runs streamfilter beside its peers, checks that they agree, and prints a Markdown table."""

import argparse
import os
import platform
import re
import sys
import time
from pathlib import Path

# For every side alike. The matrices are small, and idle BLAS threads spin.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import psutil

from benchmarks import approximate, footprint, kernel, latency, learning, scale, takeover, throughput
from benchmarks.report import BenchmarkError, table
from benchmarks.rig import Rig
from streamfilter.errors import StreamfilterError

PUBLISHED = (
    throughput.telegraf,
    throughput.java,
    latency.latency,
    scale.million,
    takeover.takeover,
    footprint.state,
    footprint.groups,
    footprint.start,
    scale.idle,
)
OTHERS = (
    throughput.plain,
    throughput.quix,
    throughput.msgpack,
    throughput.hot,
    throughput.workers,
    scale.backlog,
    scale.replay,
    scale.usage,
    kernel.kernel,
    approximate.counts,
    approximate.nonlinear,
    learning.fit,
)
MEASURES = {measure.__name__: measure for measure in (*PUBLISHED, *OTHERS)}


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}, "
        f"Python {platform.python_version()}"
    )


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="measures:\n" + "\n".join(f"  {name:10} {run.__doc__}" for name, run in MEASURES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"the measures to take; by default, the first {len(PUBLISHED)}",
    )
    parser.add_argument("--all", action="store_true", help="take every measure")
    parser.add_argument("--rounds", type=int, default=3, help="how often the sides take turns (3)")
    parser.add_argument("--quick", action="store_true", help="a fifth of the work, for rough figures")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in MEASURES]:
        parser.error(f"no measure is called {unknown[0]!r}; choose from {', '.join(MEASURES)}")

    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    names = options.names or (MEASURES if options.all else [measure.__name__ for measure in PUBLISHED])
    rounds = 1 if options.quick else options.rounds

    rows, failed = [], False
    with Rig(options.quick, rounds) as rig:
        for name in names:
            began = time.monotonic()
            try:
                for row in MEASURES[name](rig):
                    print(row, file=sys.stderr)
                    rows.append(row)
            except (BenchmarkError, StreamfilterError, ImportError) as error:
                print(f"{name} failed: {error}", file=sys.stderr)
                failed = True
            print(f"{name} took {time.monotonic() - began:.0f} s", file=sys.stderr)
    kind = "a quick run" if options.quick else f"{rounds} round{'s' * (rounds > 1)}"
    print(f"{hardware()}; {kind}.\n\n{table(rows)}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
