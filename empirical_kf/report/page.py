"""A self-contained HTML page. Every method escapes the text it is given."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape

from empirical_kf import __version__
from empirical_kf.report import drawing

_WIDTH = 10  # inches, which the style sheet shows at about full size

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; margin: 0 auto;
  max-width: 62rem; padding: 1.5rem 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; margin: 0; }
h2 { font-size: 1.2rem; margin: 2rem 0 .6rem; border-bottom: 1px solid #dde; }
ul { padding: .5rem 1rem .5rem 2rem; margin: .5rem 0; }
li + li { margin-top: .3rem; }
.warnings { background: #fff6e5; border-left: 4px solid #e69f00; }
.verdict { background: #eef5fa; border-left: 4px solid #0072b2; padding: .3rem 1rem;
  margin: 1rem 0; }
.verdict p { margin: .5rem 0; }
.verdict p:first-child { font-weight: 600; }
figure { margin: 1rem 0; break-inside: avoid; }
img { width: 100%; min-width: 44rem; }
figcaption, footer { color: #555; font-size: .9rem; }
footer { margin-top: 2rem; }
summary { cursor: pointer; margin: .4rem 0; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .5rem 0; }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #e8eaed;
  overflow-wrap: normal; }
th:first-child, td:first-child { text-align: left; padding-left: 0; }
"""


class Page:
    """Collects the parts of a report, in order."""

    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts: list[str] = []

    def heading(self, text: str) -> None:
        """Start a section."""
        self._parts.append(f'<h2>{escape(text)}</h2>')

    def verdict(self, sentences: Iterable[str]) -> None:
        """Add the few sentences that a page opens with."""
        self._parts.append(f'<div class="verdict">{_tagged("p", sentences)}</div>')

    def paragraph(self, text: str) -> None:
        """Add a paragraph."""
        self._parts.append(f'<p>{escape(text)}</p>')

    def sentences(self, items: Iterable[str], *, warn: bool = False) -> None:
        """Add a list, highlighted if ``warn``."""
        opening = '<ul class="warnings">' if warn else '<ul>'
        self._parts.append(f'{opening}{_tagged("li", items)}</ul>')

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]], fold: str = '') -> None:
        """Add a table, folded away under the text ``fold`` if that is given."""
        body = ''.join(f'<tr>{_tagged("td", row)}</tr>\n' for row in rows)
        table = f'<div class="wide"><table><tr>{_tagged("th", header)}</tr>\n{body}</table></div>'
        if fold:
            table = f'<details><summary>{escape(fold)}</summary>{table}</details>'
        self._parts.append(table)

    @contextmanager
    def figure(self, height: float, subject: str, caption: str) -> Iterator[drawing.Figure]:
        """Yield a figure of the page's width and a height in inches, and add it once drawn."""
        with drawing.canvas(_WIDTH, height) as figure:
            yield figure
            picture = io.BytesIO()
            figure.savefig(picture, format='svg', dpi=150, metadata={'Date': None})
        # As an image, an SVG can run no script and cannot clash with another's element ids.
        source = 'data:image/svg+xml;base64,' + base64.b64encode(picture.getvalue()).decode()
        self._parts.append(
            f'<figure><div class="wide"><img alt="{escape(subject)}" src="{source}"></div>'
            f'<figcaption>{escape(caption)}</figcaption></figure>'
        )

    def html(self) -> str:
        """Return the whole document."""
        policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
        lines = [
            '<!DOCTYPE html>',
            '<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<title>{self._title}</title><style>{_STYLE}</style></head>',
            f'<body><h1>{self._title}</h1>',
            *self._parts,
            f'<footer>Written by empirical_kf {__version__}.</footer></body></html>\n',
        ]
        return '\n'.join(lines)


def _tagged(tag: str, items: Iterable[str]) -> str:
    return ''.join(f'<{tag}>{escape(item)}</{tag}>' for item in items)
