"""Figures to files and to SVG text."""

import io
import warnings
from pathlib import Path
from typing import Any, cast

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from episim_jax.support.errors import DataError
from episim_jax.support.files import FilePath, written_whole

# Without a date in it, a figure is the same file each time it is drawn.
_METADATA: dict[str, dict[str, None]] = {
    "png": {},
    "svg": {"Date": None, "Creator": None},
    "pdf": {"CreationDate": None},
}
# Text stays text, which journals ask for and editors can change.
_SETTINGS: Any = {"svg.fonttype": "none", "svg.hashsalt": "episim", "pdf.fonttype": 42}


def save_figure(ax: Axes | Figure, path: FilePath) -> None:
    """Write the figure that holds `ax` as PNG, SVG or PDF, whole or not at all."""
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in _METADATA:
        raise DataError(f"{path}: a figure's name must end in .png, .svg or .pdf.")
    with written_whole(path) as scratch:
        # Matplotlib's PDF writer would hide a failed write behind an error of its own.
        scratch.write_bytes(rendered(ax, kind))


def rendered(ax: Axes | Figure, kind: str) -> bytes:
    """The content of the file that `save_figure` would write."""
    buffer = io.BytesIO()
    # The figure of an axes may be a subfigure, whose own figure is the whole.
    figure = cast(Figure, ax.figure).figure
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        if kind == "svg":
            # Whoever shows an SVG file supplies the glyphs.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
        figure.savefig(buffer, format=kind, dpi=200, metadata=_METADATA[kind])
    return buffer.getvalue()
