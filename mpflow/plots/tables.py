"""Each table of a study, with the function through its values and the range that the replicas visited."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpflow.dynamics.tabulated import VISIT_BINS, edges_of_the_histogram
from mpflow.plots import style
from mpflow.study import Study
from mpflow.study.schema import equations_of
from mpflow.symbolic import Array
from mpflow.symbolic.splines import Derivative, Spline

_VISITED, _NO_DATA = "#009E73", "0.88"
_BINS_IN_A_BAR = 6
_HEADROOM = 2.0  # times the range of the visited values: a steep core or a wall is shown no higher


@style.styled()
def plot_tables(dataset: xr.Dataset) -> Figure:
    """One panel for each table that the study's expressions use."""
    splines = equations_of(Study(**json.loads(dataset.attrs["study"]))).splines[: style.MOST_RESPONSES]
    if not splines:
        return style.blank("No expression of this study uses a table.")
    across = min(len(splines), 3)
    figure, panels = style.canvas(math.ceil(len(splines) / across), across, width=4.6, height=3.1)
    for place, (spline, axes) in enumerate(zip(splines, panels.ravel(), strict=False)):
        # Batches of an earlier release have no record of their visits.
        visits = dataset["table_visits"].values[place] if "table_visits" in dataset else np.zeros(VISIT_BINS)
        (_draw_curve if len(spline.axes) == 1 else _draw_surface)(axes, spline, visits)
        style.title(axes, f"the table {spline.name}" + ("" if visits.any() else ", whose visits were not recorded"))
    for spare in panels.ravel()[len(splines) :]:
        spare.remove()
    style.legend_below(figure, 2 if across == 1 else 4)
    return figure


def _values(spline: Spline, *point: Array) -> Array:
    return Derivative(spline, (0,) * len(point))(*point)


def _centres(edges: Array) -> Array:
    return np.asarray((edges[1:] + edges[:-1]) / 2)


def _shown_range(spline: Spline, visited_values: Array) -> tuple[float, float]:
    """The range of values to show: all of the data, unless they reach far beyond the values that matter."""
    assert spline.data is not None
    data = spline.data[~np.isnan(spline.data)]
    low, high = np.quantile(visited_values, [0, 1]) if visited_values.size > 1 else np.quantile(data, [0, 0.7])
    room = _HEADROOM * (high - low or 1.0)
    return max(min(data.min(), low), low - room), min(max(data.max(), high), high + room)


def _draw_curve(axes: Axes, spline: Spline, visits: Array) -> None:
    assert spline.gaps and spline.data is not None
    (edges,), points = edges_of_the_histogram(spline), spline.axes[0].points
    x = np.linspace(edges[0], edges[-1], 4001)
    low, high = _shown_range(spline, _values(spline, _centres(edges)[visits > 0]))
    whole_height: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "linewidth": 0}
    if (is_a_gap := _values(spline.gaps, x) > 0).any():
        axes.fill_between(x, 0, 1, where=is_a_gap, color=_NO_DATA, label="no data", **whole_height)
    if visits.any():
        first, last = edges[:-1][visits > 0][0], edges[1:][visits > 0][-1]
        axes.axvspan(first, last, color=_VISITED, alpha=0.12, linewidth=0, label="visited range")
        counts = visits.reshape(-1, _BINS_IN_A_BAR).sum(axis=1)
        heights, bars = np.append(counts, 0) * 0.15 / counts.max(), edges[::_BINS_IN_A_BAR]
        axes.fill_between(bars, heights, step="post", color=_VISITED, alpha=0.6, label="visits", **whole_height)
    axes.plot(x, _values(spline, x), color=style.look(0)["color"], label="interpolant")
    axes.plot(points, spline.data, "o", color="black", markersize=2 if len(points) < 300 else 0.7, label="table")
    margin = 0.06 * (high - low or 1.0)
    axes.set(xlim=(edges[0], edges[-1]), ylim=(low - 4 * margin, high + margin), xlabel="the table's variable")
    axes.set_ylabel(spline.name, parse_math=False)


def _draw_surface(axes: Axes, spline: Spline, visits: Array) -> None:
    assert spline.gaps
    edges = edges_of_the_histogram(spline)
    centres = np.meshgrid(*map(_centres, edges), indexing="ij")
    is_visited = visits.reshape(centres[0].shape) > 0
    low, high = _shown_range(spline, _values(spline, *centres)[is_visited])
    x, y = np.meshgrid(*(np.linspace(own[0], own[-1], 241) for own in edges), indexing="ij")
    known = np.ma.masked_where(_values(spline.gaps, x, y) > 0, _values(spline, x, y))
    axes.set_facecolor(_NO_DATA)
    picture = axes.pcolormesh(x, y, known, vmin=low, vmax=high, cmap="cividis", rasterized=True)
    axes.figure.colorbar(picture, ax=axes).set_label(f"interpolant of {spline.name}", parse_math=False)
    grid = np.meshgrid(*(axis.points for axis in spline.axes), indexing="ij")
    if (has_a_value := ~np.isnan(np.asarray(spline.data))).sum() < 3000:
        axes.plot(*(own[has_a_value] for own in grid), "o", color="black", markersize=0.6, label="table")
    if is_visited.any() and not is_visited.all():
        axes.contour(*centres, is_visited, [0.5], colors=_VISITED, linewidths=1.4)
        axes.plot([], [], color=_VISITED, linewidth=1.4, label="visited range")
    axes.fill_between([], [], color=_NO_DATA, label="no data")
    axes.set(xlabel="the table's first variable", ylabel="its second variable")
