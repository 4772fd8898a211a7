"""statsmodels' table classes, made to keep users' text as text. Slow to import."""

import csv
import html
import io
import textwrap
from collections.abc import Sequence

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from subsampled_ols._helpers.messages import spreadsheet_safe

WIDTH = 78

_WARNING = "Warning: "
# A tint over the page's own background and text colour suits both light and dark themes.
_WARNING_STYLE = (
    "max-width:46em;margin:0.6em 0;padding:0.6em 0.9em;border-left:5px solid #e08600;"
    "background-color:rgba(255,160,0,0.2)"
)

_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a row's closing \\ a bracket or a star would be read as its argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
}


def printable(text: str) -> str:
    """Line breaks and terminal escapes in a name, spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


class Table(SimpleTable):  # type: ignore[misc]
    """Rows of text. ``labels`` are the columns that hold labels, and are set flush left."""

    def __init__(
        self, rows: Sequence[Sequence[str]], labels: Sequence[int], *, headed: bool, title: str = ""
    ) -> None:
        self._cells = [[printable(cell) for cell in row] for row in rows]
        self._labels, self._headed, self._title = labels, headed, printable(title)
        super().__init__(self._cells, title=self._title)

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuild, (self._cells, self._labels, self._headed, self._title)

    def _widths(self) -> list[int]:
        return [
            max(map(len, column)) + 2 * (k > 0)
            for k, column in enumerate(zip(*self._cells, strict=True))
        ]

    @property
    def width(self) -> int:
        return max(WIDTH, sum(self._widths()))

    def lines(self, width: int) -> list[str]:
        widths = self._widths()
        stretchable = [k for k in range(len(widths)) if k not in self._labels]
        for step in range(width - sum(widths)):
            widths[stretchable[step % len(stretchable)]] += 1
        lines = [
            "".join(
                ("  " * (k > 0) + cell).ljust(size) if k in self._labels else cell.rjust(size)
                for k, (cell, size) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in self._cells
        ]
        if self._headed:
            lines.insert(1, "-" * width)
        return [*([self._title.center(width).rstrip()] if self._title else []), "=" * width, *lines]

    def as_text(self) -> str:
        return "\n".join([*self.lines(self.width), "=" * self.width])

    def as_html(self) -> str:
        lines = ['<table class="simpletable">']
        if self._title:
            lines.append(
                f'<caption style="caption-side:top;color:inherit">{markup(self._title)}</caption>'
            )
        for number, row in enumerate(self._cells):
            cells = []
            for k, cell in enumerate(row):
                tag = "th" if k in self._labels or (self._headed and number == 0) else "td"
                side = "left" if k in self._labels else "right"
                cells.append(f'<{tag} style="text-align:{side}">{markup(cell)}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True) -> str:
        columns = "".join("l" if k in self._labels else "r" for k in range(len(self._cells[0])))
        rows = [" & ".join(map(latex, row)) + r" \\" for row in self._cells]
        if self._headed:
            rows.insert(1, r"\midrule")
        lines = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            *rows,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        if self._title:
            lines.insert(0, rf"\textbf{{{latex(self._title)}}}\\[1ex]")
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self) -> str:
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows(
            map(spreadsheet_safe, row) for row in self._cells
        )
        return out.getvalue()


def _rebuild(rows: list[list[str]], labels: Sequence[int], headed: bool, title: str) -> Table:
    return Table(rows, labels, headed=headed, title=title)


def markup(text: str) -> str:
    """Escape for HTML. A dollar gets an element of its own, where MathJax cannot pair it."""
    return html.escape(text).replace("$", "<span>$</span>")


class Report(Summary):  # type: ignore[misc]
    def __init__(self, tables: list[Table], notes: list[str]) -> None:
        super().__init__()
        self.tables = tables
        self._notes = [printable(note) for note in notes]
        self.extra_txt = "\n".join(self._notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        self._notes += map(printable, etext)
        self.extra_txt = "\n".join(self._notes)

    def as_text(self) -> str:
        width = max(table.width for table in self.tables)
        lines = [line for table in self.tables for line in table.lines(width)]
        notes = [
            textwrap.fill(
                note, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
            )
            for note in self._notes
        ]
        return "\n".join([*lines, "=" * width, *notes])

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self) -> str:
        """Warnings come first, so that they are read before the numbers that they concern."""
        warnings = [
            f'<p role="note" style="{_WARNING_STYLE}"><strong>{_WARNING}</strong>'
            f"{markup(note.removeprefix(_WARNING))}</p>"
            for note in self._notes
            if note.startswith(_WARNING)
        ]
        notes = [
            f'<p style="max-width:52em;margin:0.4em 0;font-size:0.9em">{markup(note)}</p>'
            for note in self._notes
            if not note.startswith(_WARNING)
        ]
        return "\n".join([*warnings, *(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        tables = [table.as_latex_tabular() for table in self.tables]
        return "\n\n".join([*tables, *(rf"\noindent {latex(note)}" for note in self._notes)])

    def as_csv(self) -> str:
        notes = Table([[note] for note in self._notes], [0], headed=False)
        return "".join(table.as_csv() for table in [*self.tables, notes])
