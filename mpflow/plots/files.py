"""Saves figures as files."""

import json
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path

import matplotlib
import xarray as xr
from matplotlib.figure import Figure

from mpflow.plots import plot_convergence, plot_response, plot_scan, plot_variance, plot_window, style
from mpflow.plots.particles import plot_monitors
from mpflow.plots.tables import plot_tables
from mpflow.storage.files import replacing

DRAWING = threading.Lock()  # matplotlib's settings belong to the whole process
_PLOTS = {"convergence": plot_convergence, "variance": plot_variance, "window": plot_window, "monitors": plot_monitors}
_PLOTS |= {"response": plot_response, "scan": plot_scan, "tables": plot_tables}


def save(figure: Figure, stem: Path, for_print: bool = True) -> None:
    """Save a figure as PNG and PDF. Journals ask for TrueType fonts, which take a quarter of a second to embed."""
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
    """Draw the plots with these names, or else all that the dataset has the numbers for."""
    for name in names or _plots_of(dataset):
        save(_PLOTS[name](dataset), folder / name, for_print=False)


def _plots_of(dataset: xr.Dataset) -> list[str]:
    if "scan" in dataset.attrs:
        return ["scan"]
    names = ["convergence", "variance", "window"]
    if "energy" in dataset:
        names.append("monitors")
    if "real" in dataset:
        names.append("response")
    if "tables" in json.loads(dataset.attrs["study"])["system"]:
        names.append("tables")
    return names
