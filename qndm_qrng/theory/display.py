"""How designs, predictions and path sums look in a notebook.

The tables are plain HTML, which needs no MathJax. This module takes the objects' contents and not
the objects, since their own modules import it.
"""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np

from qndm_qrng._common import Complexes, Ints

_DECIMALS = 4
_CELL = "padding:0.15em 0.7em;text-align:right;white-space:nowrap"
_BRACKETS = "border-left:2px solid;border-right:2px solid;border-radius:0.5em"


def _number(value: complex) -> str:
    """A number to four decimals, without a real or an imaginary part that rounds to zero."""
    real, imaginary = round(value.real, _DECIMALS), round(value.imag, _DECIMALS)
    if real and imaginary:
        text = f"{real:.{_DECIMALS}f}{imaginary:+.{_DECIMALS}f}i"
    elif imaginary:
        text = f"{imaginary:.{_DECIMALS}f}i"
    elif real:
        text = f"{real:.{_DECIMALS}f}"
    else:
        text = "0"
    return text.replace("-", "\u2212")


def _row(values: Iterable[object], tag: str = "td") -> str:
    cells = []
    for value in values:
        if isinstance(value, float | complex):
            text = _number(value)
        elif isinstance(value, int | np.integer):
            text = str(value).replace("-", "\u2212")
        else:
            text = escape(str(value))
        cells.append(f'<{tag} style="{_CELL}">{text}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"


def table(columns: Mapping[str, Iterable[object]]) -> str:
    """Columns of equal length, each under its heading."""
    rows = "".join(_row(row) for row in zip(*columns.values(), strict=True))
    return f"<table><thead>{_row(columns, 'th')}</thead><tbody>{rows}</tbody></table>"


def matrix(symbol: str, entries: Complexes | Ints) -> str:
    """``symbol = [entries]``. A vector stands as a column."""
    rows = "".join(_row(row) for row in entries.reshape(len(entries), -1))
    return (
        '<div style="display:flex;align-items:center;gap:0.5em">'
        f'<span style="white-space:nowrap">{escape(symbol)} =</span>'
        f'<div style="{_BRACKETS}"><table style="margin:0">{rows}</table></div></div>'
    )


def panel(title: str, parts: Sequence[str]) -> str:
    """A title, which may be a user's text, over tables and matrices that stand side by side."""
    # MathJax would typeset a name such as "$x$", but not across the edge of an element.
    text = escape(title).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")
    boxes = "".join(f'<div style="max-width:100%;overflow-x:auto">{part}</div>' for part in parts)
    return (
        f"<div><p><b>{text}</b></p>"
        f'<div style="display:flex;flex-wrap:wrap;align-items:flex-start;gap:1em 2em">{boxes}</div>'
        "</div>"
    )
