"""The report as one HTML page, which runs no script and fetches nothing."""

import base64
import io
from collections.abc import Iterable
from html import escape
from typing import NamedTuple

from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1c2530; max-width: 75rem; margin: auto;
  padding: 0 1rem 2rem }
h2 { margin: 1.8rem 0 .3rem; font-size: 1.2rem; border-bottom: 1px solid #d5dae0 }
p, td { overflow-wrap: anywhere }
th { text-align: left; vertical-align: top; padding-right: 1.5rem; white-space: nowrap }
img { max-width: 100% }
#verdict { border-left: .5rem solid; padding: .1rem 1rem; font-size: 1.1rem }
#verdict strong { font-size: 1.5rem; text-transform: capitalize }
#verdict.good { border-color: #1a7f37; background: #e9f7ec }
#verdict.doubtful { border-color: #b87800; background: #fff6dd }
#verdict.poor { border-color: #c1272d; background: #fdebec }
"""
# By this beginning, a file is known as a report that may be replaced.
MARK = '<!doctype html>\n<html lang="en">\n<meta name="generator" content="mdd-dask">\n'


class Part(NamedTuple):
    """A `heading`, some `text`, and a figure or the rows of a table."""

    heading: str
    text: str
    content: Figure | list[tuple[str, str]] | None


def _content(part: Part) -> str:
    if isinstance(part.content, Figure):
        buffer = io.BytesIO()
        part.content.savefig(buffer, format="png", metadata={"Software": None})
        data = base64.b64encode(buffer.getvalue()).decode()
        return f'<img alt="{escape(part.heading)}" src="data:image/png;base64,{data}">'
    rows = [f"<tr><th>{escape(a)}</th><td>{escape(b)}</td></tr>" for a, b in part.content or ()]
    return "\n".join(["<table>", *rows, "</table>"]) if rows else ""


def render(title: str, grade: str, sentences: list[str], parts: Iterable[Part]) -> bytes:
    """Return the page. The verdict's `grade` and `sentences` head it."""
    lines = [
        '<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n<h1>{escape(title)}</h1>",
        f'<section id="verdict" class="{escape(grade)}">\n<p><strong>{escape(grade)}</strong></p>',
        *(f"<p>{escape(sentence)}</p>" for sentence in sentences),
        "</section>",
    ]
    for part in parts:
        text = f"<p>{escape(part.text)}</p>" * bool(part.text)
        lines.append(
            f"<section>\n<h2>{escape(part.heading)}</h2>{text}\n{_content(part)}\n</section>"
        )
    return (MARK + "\n".join(lines) + "\n</html>\n").encode(errors="replace")
