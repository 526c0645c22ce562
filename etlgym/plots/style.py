"""Colours, layout and saving for all figures. They do not use pyplot, so need no display."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from etlgym.base.errors import check_name
from etlgym.base.files import PICTURES, PathLike, atomic_write
from etlgym.bench.tables import printable

#: Okabe and Ito's colours, which colour-blind readers can distinguish.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
BOUND = {"color": "#555555", "linestyle": "--", "linewidth": 1.2}


def panels(
    rows: int, columns: int, width: float, height: float, **shared: Any
) -> tuple[Figure, Any]:
    """A figure, and its (rows, columns) axes with a light grid."""
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for each in axes.flat:
        each.grid(alpha=0.25)
        each.set_prop_cycle(color=COLOURS)
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: str) -> str:
    """A user's text as a label: not read as maths, and not hidden for a leading underscore."""
    label = printable(text).replace("$", r"\$")
    return " " + label if label.startswith("_") else label


def save(figure: Figure, path: PathLike) -> None:
    check_name("picture ending", Path(path).suffix.lower(), PICTURES)
    with atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=110)
