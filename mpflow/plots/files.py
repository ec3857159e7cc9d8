"""Figures to files."""

import threading
import warnings
from collections.abc import Sequence
from pathlib import Path

import matplotlib
import xarray as xr
from matplotlib.figure import Figure

from mpflow.plots import plot_convergence, plot_response, plot_scan, plot_variance, plot_window, style
from mpflow.plots.particles import plot_monitors
from mpflow.storage.files import replacing

DRAWING = threading.Lock()  # matplotlib's settings belong to the whole process
_PLOTS = {"convergence": plot_convergence, "variance": plot_variance, "window": plot_window, "monitors": plot_monitors}
_PLOTS |= {"response": plot_response, "scan": plot_scan}


def save(figure: Figure, stem: Path, for_print: bool = True) -> None:
    """As PNG and PDF. Journals ask for TrueType fonts, which take a quarter of a second to embed."""
    with style.styled(), matplotlib.rc_context({"pdf.fonttype": 42 if for_print else 3}), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "(Glyph .* missing|Matplotlib currently does not support)"
        )  # a name in any script
        for suffix, options in (
            ("png", {"dpi": 250 if for_print else 130}),
            ("pdf", {"metadata": {"CreationDate": None}}),
        ):
            with replacing(stem.with_name(f"{stem.name}.{suffix}")) as aside:
                figure.savefig(aside, format=suffix, **options)
            figure.set_layout_engine(None)  # the layout is found once, which is most of the time


def save_study_plots(dataset: xr.Dataset, folder: Path, names: Sequence[str] = ()) -> None:
    """By default all that the dataset has."""
    own = ["convergence", "variance", "window", *["monitors"] * ("energy" in dataset)]
    own += ["response"] * ("real" in dataset)
    for name in names or (["scan"] if "scan" in dataset.attrs else own):
        save(_PLOTS[name](dataset), folder / name, for_print=False)
