"""What every plot is drawn on, and its colours. It is a plain Figure, so no window opens and pyplot keeps no state."""

import warnings
from functools import cached_property
from io import BytesIO

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hdiv.report.escape import for_matplotlib

DARK = "#1f4e79"
LIGHT = "#9dbfdd"
ACCENT = "#c4561d"
_LONGEST_LABEL = 45


class Plot(Figure):
    """A figure that a notebook shows without pyplot."""

    def as_file(self, kind: str) -> bytes:
        """As "png" or "pdf". The same figure gives the same bytes, and a PDF has the fonts that journals accept."""
        image = BytesIO()
        with warnings.catch_warnings(), rc_context({"pdf.fonttype": 42}):
            warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
            self.savefig(image, format=kind, dpi=130, metadata={"CreationDate": None} if kind == "pdf" else None)
        return image.getvalue()

    @cached_property
    def png(self) -> bytes:
        """For a finished figure. It keeps this layout, which takes half of the time of each drawing."""
        image = self.as_file("png")
        self.set_layout_engine(None)
        return image

    def _repr_png_(self) -> bytes:
        return self.as_file("png")


def panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Plot, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Plot(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def tick_label(name: str) -> str:
    """A name short enough to leave room for the plot."""
    return for_matplotlib(name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…")
