"""A table of text and numbers, in each output format. Text stays text in all of them."""

import csv
import html
import io
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import starmap
from typing import Any

from rich.cells import cell_len

_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"},
    **{"*": "{*}", "‖": r"$\|$", "−": "$-$", "≤": r"$\leq$"},
    **{"≥": r"$\geq$", "±": r"$\pm$", "×": r"$\times$", "→": r"$\to$", "∞": r"$\infty$"},
    **{"–": "--", "—": "---", "‘": "`", "’": "'", "“": "``", "”": "''", "`": r"\`{}"},
    **{"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}", "æ": r"\ae{}"},
    **{'"': r'\texttt{"}', "λ": r"$\lambda$", "Λ": r"$\Lambda$"},
}
#: The other Greek letters that LaTeX has, under their Unicode names.
_GREEK = "αβγδεζηθικμνξπρστυφχψωΓΔΘΞΠΣΥΦΨΩ"
#: LaTeX's command for each combining accent that its default font encoding has.
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307", "`'^~=u.", strict=True),
) | dict(zip("\u0308\u030a\u030b\u030c\u0327", '"rHvc', strict=True))


def printable(text: str) -> str:
    """One line, with no control characters that a terminal or a table would act on."""
    joiners = "\u200c\u200d"  # some scripts and emoji need them
    return " ".join("".join(c if c.isprintable() or c in joiners else " " for c in text).split())


def markdown_text(text: str) -> str:
    """Text that Markdown shows as it is: no markup, HTML, maths or automatic links."""
    special = r"[\\`*|<>&$~@#!]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9])|\](?=[(\[:])|:(?=\S)|(?<=www)\."
    return re.sub(special, lambda match: f"&#{ord(match[0])};", printable(text))


def _latex_character(char: str) -> str:
    if char in _LATEX or char.isascii():
        return _LATEX.get(char, char)
    if char in _GREEK:
        name = unicodedata.name(char).split()[-1]
        return f"$\\{name.lower() if char.islower() else name.title()}$"
    letter, *marks = list(unicodedata.normalize("NFD", char))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    # XeTeX and LuaTeX define \Umathchar, and take any character. pdfTeX would stop.
    return rf"\ifdefined\Umathchar {char}\else(U+{ord(char):04X})\fi{{}}"


def latex_text(text: str) -> str:
    """Text that compiles under pdflatex, where a character that it lacks shows as (U+XXXX)."""
    line = unicodedata.normalize("NFC", printable(text))
    return "".join(map(_latex_character, line))


def html_text(text: str) -> str:
    """Text in ASCII, so that it needs no declared encoding."""
    return html.escape(printable(text)).encode("ascii", "xmlcharrefreplace").decode()


def spreadsheet_text(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula. Numbers pass unchanged."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return "'" + text if text.startswith(("=", "+", "-", "@")) else text


@dataclass(frozen=True)
class Table:
    """Cells are text, or numbers for CSV. The first `labels` columns align left, the rest right."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    labels: int = 1

    def _cells(self, escape: Any) -> list[list[str]]:
        return [[escape(str(cell)) for cell in row] for row in (self.header, *self.rows)]

    def text(self) -> str:
        cells = self._cells(printable)
        widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])

        def padded(column: int, cell: str) -> str:
            space = " " * (widths[column] - cell_len(cell))
            return cell + space if column < self.labels else space + cell

        return "\n".join("  ".join(starmap(padded, enumerate(row))).rstrip() for row in cells)

    __str__ = text

    def markdown(self) -> str:
        cells = self._cells(markdown_text)
        cells.insert(1, ["---"] * self.labels + ["--:"] * (len(self.header) - self.labels))
        return "\n".join(f"| {' | '.join(row)} |" for row in cells)

    def latex(self) -> str:
        """A `tabular` with booktabs rules."""
        head, *body = (" & ".join(row) + r" \\" for row in self._cells(latex_text))
        columns = "l" * self.labels + "r" * (len(self.header) - self.labels)
        start = rf"\begin{{tabular}}{{{columns}}}"
        return "\n".join(
            [start, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
        )

    def html(self) -> str:
        def row(tag: str, cells: list[str]) -> str:
            sides = ("left" if column < self.labels else "right" for column in range(len(cells)))
            return "".join(
                f'<{tag} style="text-align: {side}">{cell}</{tag}>'
                for side, cell in zip(sides, cells, strict=True)
            )

        head, *body = self._cells(html_text)
        rows = "".join(f"<tr>{row('td', cells)}</tr>\n" for cells in body)
        return (
            f"<table>\n<thead><tr>{row('th', head)}</tr></thead>\n<tbody>\n{rows}</tbody></table>"
        )

    def csv(self) -> str:
        text = io.StringIO()
        rows = (map(spreadsheet_text, row) for row in (self.header, *self.rows))
        csv.writer(text, lineterminator="\n").writerows(rows)
        return text.getvalue().rstrip("\n")
