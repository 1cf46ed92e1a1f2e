"""The look that all plots share."""

import io
import warnings

from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, RED, GREY = "#0072b2", "#e08a00", "#c8321e", "#6b7280"


def new_figure(height: float, width: float = 10.5) -> Figure:
    """A figure of this size in inches, which needs no display."""
    return Figure(figsize=(width, height), layout="constrained")


def label(axes: Axes, title: str = "", x: str = "", y: str = "", *, grid: bool = True) -> None:
    """Label a plot. Units come from users' files, so dollar signs in them are not mathematics."""
    axes.set_title(title, loc="left", fontsize=11, parse_math=False)
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)
    if grid:
        axes.grid(color="#e5e7eb", linewidth=0.7)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)


def render(figure: Figure, kind: str = "png") -> bytes:
    """The content of an image file."""
    stream = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still legible in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(stream, format=kind, dpi=130)
    return stream.getvalue()
