"""How a result shows itself: a heading, a table and some sentences, as text or as HTML for a notebook."""

import html
from typing import NamedTuple

import pandas as pd

_ROWS_SHOWN = 20


class Printout(NamedTuple):
    heading: str
    above: list[str]
    table: pd.DataFrame | None = None
    below: tuple[str, ...] = ()


class Printable:
    def _printout(self) -> Printout:
        raise NotImplementedError

    def __repr__(self) -> str:
        heading, above, table, below = self._printout()
        lines = [heading, *above]
        if table is not None:
            text = table.to_string(index=False, float_format="{:.2f}".format, max_rows=_ROWS_SHOWN)
            lines += ["", *text.split("\n"), *[""] * bool(below)]
        return "\n".join("".join(char if char.isprintable() else "?" for char in line) for line in (*lines, *below))

    def _repr_html_(self) -> str:
        heading, above, table, below = self._printout()
        parts = [f"<p><strong>{html.escape(heading)}</strong></p>", *map(_paragraph, above)]
        if table is not None:
            parts.append(table.to_html(index=False, float_format="{:.2f}".format, max_rows=_ROWS_SHOWN, border=0))
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join([*parts, *map(_paragraph, below)])}</div>'


def _paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"
