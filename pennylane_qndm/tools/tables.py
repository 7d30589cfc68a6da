"""Rows of plain values as a table, in a terminal or a notebook."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

Rows = Sequence[Mapping[str, Any]]


def cells(rows: Rows) -> list[list[str]]:
    """The heading and the rows, as text."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else "-" if value is None else str(value)

    return [[name.replace("_", " ") for name in rows[0]], *([*map(cell, r.values())] for r in rows)]


def as_text(rows: Rows) -> str:
    lines = cells(rows)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in lines
    )


def as_html(rows: Rows) -> str:
    head, *body = cells(rows)

    def line(texts: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in texts) + "</tr>"

    return "<table>" + line(head, "th") + "".join(line(row, "td") for row in body) + "</table>"
