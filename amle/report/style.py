"""What all figures share."""

import math
from io import BytesIO
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#555555"
CYCLE = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, GREY)


class _Figure(Figure):
    """Needs neither pyplot nor a screen, and still shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def grid(rows: int, columns: int, width: float = 4.0, height: float = 2.4, **options: Any) -> tuple[Figure, Any]:
    """A figure and its 2-d array of axes; the sizes are of one panel, in inches."""
    figure = _Figure(figsize=(width * columns, height * rows + 0.3), layout="constrained", dpi=110)
    FigureCanvasAgg(figure)
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_prop_cycle(color=CYCLE)
    return figure, axes


def panels(count: int, columns: int = 3, width: float = 3.2, height: float = 2.4) -> tuple[Figure, list[Any]]:
    """A figure with `count` axes, filled row by row."""
    columns = max(1, min(columns, count))
    figure, axes = grid(max(1, math.ceil(count / columns)), columns, width, height)
    for spare in axes.flat[count:]:
        spare.set_visible(False)
    return figure, list(axes.flat[:count])


def label(name: str, unit: str | None = "") -> str:
    """A user's name and unit as literal text: Matplotlib would read mathematics between dollar signs."""
    return (f"{name} [{unit}]" if unit else str(name)).replace("$", r"\$")


def legend_below(figure: Figure, axes: Any, **options: Any) -> None:
    """One legend under the whole figure, with each label that any of `axes` has."""
    handles = {}
    for panel in axes:
        for handle, name in zip(*panel.get_legend_handles_labels()):
            handles[name] = handle
    figure.legend(
        handles.values(), handles.keys(), loc="outside lower center", ncols=len(handles), frameon=False, **options
    )
