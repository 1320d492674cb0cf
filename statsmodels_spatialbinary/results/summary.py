"""Summary tables, in which names stay text whatever the output format."""

import csv
import html
import io
import textwrap
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78  # that of statsmodels' summaries
_LATEX = str.maketrans(
    {
        **{char: "\\" + char for char in "&%$#_{}"},
        **{char: f"${char}$" for char in "<>|"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)
Rows = list[list[str]]


def number(value: float) -> str:
    """Format an estimate with at least three significant digits."""
    size = abs(value)
    if not np.isfinite(value):
        return "" if np.isnan(value) else f"{value}"
    if size == 0 or 0.01 <= size < 100:
        return f"{value:.4f}"
    if 1e-4 <= size < 0.01:
        return f"{value:#.3g}"
    return f"{value:.1f}" if 100 <= size < 1e7 else f"{value:.2e}"


def _html(title: str, tables: Sequence[Rows], notes: Sequence[str]) -> str:
    lines = []
    for k, rows in enumerate(tables):
        lines.append('<table class="simpletable">')
        lines += [] if k else [f"<caption>{html.escape(title)}</caption>"]
        for r, row in enumerate(rows):
            bold = [(r == 0 or c == 0) if k else c % 2 == 0 for c in range(len(row))]
            tags = ["th" if is_bold else "td" for is_bold in bold]
            cells = (f"<{t}>{html.escape(x)}</{t}>" for t, x in zip(tags, row))
            lines.append(f"<tr>{''.join(cells)}</tr>")
        lines.append("</table>")
    return "\n".join(lines + [f"<p>{html.escape(note)}</p>" for note in notes])


def _latex(title: str, tables: Sequence[Rows], notes: Sequence[str]) -> str:
    lines = [r"\begin{center}", rf"\textbf{{{title.translate(_LATEX)}}}", ""]
    for k, rows in enumerate(tables):
        columns = "l" + "r" * (len(rows[0]) - 1) if k else "lrlr"
        body = [" & ".join(x.translate(_LATEX) for x in row) + r" \\" for row in rows]
        body[1:1] = [r"\hline"] if k else []
        lines += [rf"\begin{{tabular}}{{{columns}}}", r"\hline", *body, r"\hline"]
        lines += [r"\end{tabular}", ""]
    return "\n".join(
        [*lines, r"\end{center}", *(n.translate(_LATEX) + "\n" for n in notes)]
    )


class _Escaped:
    """Renders plain cells itself, as statsmodels leaves some markup unescaped."""

    _content: tuple[str, Sequence[Rows], Sequence[str]]

    def as_html(self) -> str:
        """Return the tables as HTML."""
        return _html(*self._content)

    def as_latex(self, label: str = "") -> str:
        """Return the tables as LaTeX."""
        return _latex(*self._content) + (rf"\label{{{label}}}" if label else "")


def _side_by_side(header: Sequence[tuple[str, str]]) -> Rows:
    half = (len(header) + 1) // 2
    cells = [(f"{label}:", value) for label, value in header]
    return [
        [*a, *b] for a, b in zip_longest(cells[:half], cells[half:], fillvalue=("", ""))
    ]


def _cells(table: pd.DataFrame) -> Rows:
    brief = {"t", "z", "P>|t|", "P>|z|", "edf", "p, any effect", "p, curved"}

    def text(name: str, value: Any) -> str:
        if name == "df":
            return f"{value:.{int(value < 100)}f}" if np.isfinite(value) else ""
        return f"{value:.3f}" if name in brief and np.isfinite(value) else number(value)

    body = [
        [str(label), *(text(name, value) for name, value in row.items())]
        for label, row in table.iterrows()
    ]
    return [[table.index.name or "", *table.columns], *body]


def _wrapped(notes: Sequence[str]) -> list[str]:
    return [
        textwrap.fill(f"[{k}] {note}", _WIDTH, subsequent_indent="    ")
        for k, note in enumerate(notes, 1)
    ]


class Summary(_Escaped, summary.Summary):
    """A statsmodels summary: a header, tables of estimates, and notes."""

    def __init__(
        self,
        title: str,
        header: Sequence[tuple[str, str]],
        tables: Sequence[pd.DataFrame],
        notes: Sequence[str] = (),
    ) -> None:
        summary.Summary.__init__(self)
        cells = [_side_by_side(header), *map(_cells, tables)]
        self._content = title, cells, notes
        widths = [
            [max(map(len, column)) + 2 for column in zip(*rows)] for rows in cells
        ]
        total = max(_WIDTH, *(sum(w) for w in widths))
        for k, (rows, width) in enumerate(zip(cells, widths)):
            spare, odd = divmod(total - sum(width), len(width))
            width = [w + spare + odd * (c == 0) for c, w in enumerate(width)]
            style = {"colwidths": width, "colsep": "", "table_dec_below": "="}
            if k:
                stubs, data = [r[0] for r in rows[1:]], [r[1:] for r in rows[1:]]
                style |= {"data_aligns": "r", "header_align": "r", "stub_align": "l"}
                table = SimpleTable(data, rows[0][1:], stubs, txt_fmt=style)
                table[0][0].data, table[0][0].datatype = rows[0][0], "stub"
            else:
                data = [[a, b, f"   {c}", d] for a, b, c, d in rows]
                width[2], width[3] = width[2] + 1, width[3] - 1
                table = SimpleTable(
                    data, title=title, txt_fmt=style | {"data_aligns": "lrlr"}
                )
            self.tables.append(table)
        if notes:
            self.add_extra_txt(["Notes:", *_wrapped(notes)])

    def as_csv(self) -> str:
        """Return the tables as CSV, with any commas in their cells quoted."""
        (title, tables, notes), text = self._content, io.StringIO()
        rows = [[title], *(row for table in tables for row in table)]
        csv.writer(text, lineterminator="\n").writerows(rows + [[x] for x in notes])
        return text.getvalue()


class Summary2(_Escaped, summary2.Summary):
    """The same content as `Summary`, with the tables kept as data frames."""

    def __init__(
        self,
        title: str,
        header: Sequence[tuple[str, str]],
        tables: Sequence[pd.DataFrame],
        notes: Sequence[str],
        float_format: str,
    ) -> None:
        summary2.Summary.__init__(self)
        self._content = title, [_side_by_side(header), *map(_cells, tables)], notes
        self.add_title(title)
        self.add_df(pd.DataFrame(self._content[1][0]), False, False, align="l")
        for table in tables:
            named = table.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
            self.add_df(named.rename_axis(None), float_format=float_format)
        for note in _wrapped(notes):
            self.add_text(note)


def estimates_table(
    names: Sequence[str],
    columns: Sequence[Any],
    interval: Any,
    alpha: float,
    use_t: bool,
    label: str = "coef",
) -> pd.DataFrame:
    """Tabulate estimates, errors, statistics and p-values, with their interval."""
    letter = "t" if use_t else "z"
    heads = [label, "std err", letter, f"P>|{letter}|"]
    heads += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return pd.DataFrame(np.column_stack([*columns, interval]), list(names), heads)
