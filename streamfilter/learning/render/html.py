"""A check's results as one HTML file, which needs no network and runs no script."""

import base64
from collections.abc import Iterator, Sequence
from html import escape
from importlib import resources

from streamfilter.learning.check.check import FITS, NEARLY, POOR, UNTESTED, Check, Judged
from streamfilter.learning.check.statistics import FEWEST
from streamfilter.learning.render.check_text import COLUMNS, cells, printable, sentences, title
from streamfilter.learning.render.plots import picture

MOST_ROWS, MOST_PICTURES = 200, 16
_CLASSES = {POOR: "poor", NEARLY: "nearly", FITS: "fits", UNTESTED: "untested"}


def as_html(checks: Sequence[Check], source: str) -> str:
    page = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    body = "\n".join(line for number, check in enumerate(checks) for line in _model(check, number))
    head, tail = page.split("<!-- models -->")
    return head.replace("<!-- source -->", escape(printable(source))) + body + tail


def _model(check: Check, number: int) -> Iterator[str]:
    single = check.worst(MOST_ROWS)
    drawable = [judged for judged in single if judged.statistics.values >= FEWEST]
    drawn = sorted(drawable, key=Judged.rank)[:MOST_PICTURES]
    anchors = {id(judged): f"series-{number}-{k}" for k, judged in enumerate(drawn)}
    model = check.dataset.model
    yield f"<section><h2>{escape(printable(model.name))} {_badge(check.verdict)}</h2>"
    yield f'<p class="quiet">{escape(model.settings.kind)} model, {escape(check.summary())}</p>'
    yield _list(check.advice(), "advice")
    headings = "".join(f"<th>{name}</th>" for name in COLUMNS)
    yield f'<div class="table"><table><thead><tr>{headings}</tr></thead>'
    yield from (_row(judged, anchors.get(id(judged))) for judged in check.pooled[:MOST_ROWS] + single)
    yield "</table></div>"
    if len(single) < len(check.each):
        yield f'<p class="quiet">These are the worst {len(single)}; <code>--json</code> lists all.</p>'
    if len(drawn) < len(check.each):
        yield f'<p class="quiet">Of {len(check.each):,} series, {len(drawn)} are drawn, the worst first.</p>'
    for judged in drawn:
        image = base64.b64encode(picture(check, judged.series)).decode()
        yield f'<article id="{anchors[id(judged)]}"><h3>{escape(title(judged))} {_badge(judged.verdict)}</h3>'
        yield _list(sentences(judged), "findings")
        yield '<img alt="Data with forecast bands, innovations, Q-Q plot and autocorrelations" '
        yield f'width="1575" height="735" src="data:image/png;base64,{image}"></article>'
    yield "</section>"


def _row(judged: Judged, anchor: str | None) -> str:
    texts = [escape(text) for text in cells(judged)]
    texts[1] = f'<a href="#{anchor}">{texts[1]}</a>' if anchor else texts[1]
    texts[-1] = _badge(judged.verdict)
    marks = {f.test: ' class="poor"' if f.serious else ' class="nearly"' for f in judged.findings}
    row = (
        f"<td{marks.get(test, '')}>{text}</td>" for test, text in zip(COLUMNS.values(), texts, strict=True)
    )
    return f"<tr>{''.join(row)}</tr>"


def _badge(verdict: str) -> str:
    return f'<span class="badge {_CLASSES[verdict]}">{verdict}</span>'


def _list(items: Sequence[str], kind: str) -> str:
    return f'<ul class="{kind}">{"".join(f"<li>{escape(item)}</li>" for item in items)}</ul>' if items else ""
