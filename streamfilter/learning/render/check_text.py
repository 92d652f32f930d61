"""A check's results as text and as JSON Lines."""

import math
from collections.abc import Iterator

import orjson

from streamfilter.learning.check.check import Check, Judged
from streamfilter.learning.render.fit_text import aligned

MOST_ROWS = 24
COLUMNS = {
    "stream": "",
    "sensor": "",
    "values": "",
    "bias": "bias",
    "variance ratio": "variance",
    "Ljung-Box p": "correlation",
    "normality p": "normality",
    "95% coverage": "coverage",
    "verdict": "",
}
"""Each heading, and the test whose findings are about it."""


def printable(name: str) -> str:
    """Escape a name from a file, so that it cannot break the line or steer the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name)


def title(judged: Judged) -> str:
    return ", sensor ".join(cells(judged)[:2])


def cells(judged: Judged) -> list[str]:
    series, s = judged.series, judged.statistics
    return [
        "(all streams)" if series.stream is None else printable(series.stream),
        printable(series.sensor),
        f"{s.values:,}",
        _number(s.bias, "+.2f" if abs(s.bias) < 1000 else "+.2g"),
        _number(s.variance_ratio, ".2f" if 0.1 < s.variance_ratio < 1000 else ".2g"),
        *("<0.001" if p < 0.001 else _number(p, ".3f") for p in (s.ljung_box_p, s.normality_p)),
        _number(s.coverage, ".1%"),
        judged.verdict,
    ]


def sentences(judged: Judged) -> list[str]:
    return [finding.words + " (slight)" * (not finding.serious) for finding in judged.findings]


def as_text(check: Check) -> Iterator[str]:
    yield f"models.{printable(check.dataset.model.name)}: {check.verdict}. {check.summary()}"
    single = check.worst(MOST_ROWS)
    shown = sorted(check.pooled, key=Judged.rank)[:MOST_ROWS] + single
    yield ""
    yield from aligned([list(COLUMNS), *map(cells, shown)], range(2, 8))
    if len(single) < len(check.each):
        yield f"  and {len(check.each) - len(single):,} more, none of them worse; --json lists all"
    for judged in shown:
        if judged.findings:
            yield from ("", f"  {title(judged)}: {judged.verdict}")
            yield from (f"    {sentence}" for sentence in sentences(judged))
    if advice := check.advice():
        yield from ("", *(f"  {line}" for line in advice))


def as_json(check: Check) -> Iterator[bytes]:
    for judged in check.each + check.pooled:
        names = {
            "model": check.dataset.model.name,
            "stream": judged.series.stream,
            "sensor": judged.series.sensor,
        }
        found = [{"test": f.test, "serious": f.serious, "message": f.words} for f in judged.findings]
        outcome = {"verdict": judged.verdict, "findings": found, "set_aside": judged.set_aside}
        yield orjson.dumps(names | outcome | judged.statistics._asdict())


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)
