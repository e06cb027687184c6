"""The report's HTML. Every string that reaches the page goes through `tag`, which escapes it."""

import base64
import html
from collections.abc import Iterable, Sequence

from ase_gap.fitting.report import plain

_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2126; background: #fff;
  max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.2rem; margin-top: 2.4rem; } h3 { font-size: 1rem; }
img { display: block; max-width: 100%; zoom: 0.75; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.25rem 0.7rem; border-bottom: 1px solid #dde1e5; text-align: right; }
th:first-child, td:first-child, .words th, .words td { text-align: left; padding-left: 0; }
.numbers, .words { margin: 0.8rem 0; overflow-x: auto; }
.verdict { border-left: 5px solid var(--grade); background: #f5f7f9; padding: 0.1rem 1rem; }
.verdict h2 { margin: 0.8rem 0; color: var(--grade); }
.verdict ul { list-style: none; padding: 0; } .verdict li { margin: 0.3rem 0; }
li strong { color: var(--grade); }
.good { --grade: #1a7f37; } .note { --grade: #59636e; }
.caution { --grade: #9a6700; } .problem { --grade: #c4262e; }
</style>
"""


def page(parts: Iterable[str]) -> str:
    return _HEAD + "\n".join(parts) + "\n</html>\n"


def tag(name: str, text: object) -> str:
    """Return an element that holds plain text."""
    return f"<{name}>{html.escape(plain(text))}</{name}>"


def around(name: str, parts: Iterable[str], style: str = "") -> str:
    """Return an element of this CSS class that holds other elements."""
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{''.join(parts)}</{name}>\n"


def image(png: bytes, description: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img alt="{html.escape(description)}" src="{source}">'


def table(header: Sequence[str], rows: Iterable[Sequence[object]], style: str = "numbers") -> str:
    lines = [around("tr", (tag("th", cell) for cell in header))]
    lines += [around("tr", (tag("td", cell) for cell in row)) for row in rows]
    return around("div", [around("table", lines)], style)
