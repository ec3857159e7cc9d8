"""A checked table: values on a grid, as plain text, which a study carries to the workers and into its digest."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from mpflow.study import limits
from mpflow.symbolic import Array
from mpflow.symbolic.splines import DEGREE

Table = dict[str, str]  # x, maybe y, values (y runs fastest) and periodic, each as numbers with spaces between

AXES = ("x", "y")


def on_a_grid(points: Array, values: Array, periodic: Sequence[bool], source: str, lines: Sequence[int]) -> Table:
    """Arrange scattered rows on their grid. A point of the grid that has no row, or no finite value, gets NaN.

    Args:
        points: The array [row, variable].
        values: The value of each row.
        periodic: For each variable, as far as that is known, whether it is periodic.
        source: What to call the table in an error.
        lines: What to call each row in an error.
    """
    if len(points) > limits.TABLE_POINTS:
        raise ValueError(f"{source} has {len(points)} rows; the limit is {limits.TABLE_POINTS}")
    if not (sound := np.isfinite(points).all(axis=1)).all():
        raise ValueError(f"{source}:{lines[int(sound.argmin())]}: the variable is not a finite number")
    axes, places = zip(*(np.unique(column, return_inverse=True) for column in points.T), strict=True)
    shape = tuple(map(len, axes))
    flat = np.asarray(np.ravel_multi_index(places, shape))
    if len(again := np.setdiff1d(np.arange(len(flat)), np.unique(flat, return_index=True)[1])):
        raise ValueError(f"{source}:{lines[again[0]]}: this point has been given before; keep one row for each")
    if 2 * len(flat) < np.prod(shape) or np.prod(shape) > limits.TABLE_POINTS:
        problem = f"its {len(flat)} points lie on no grid of rows and columns"
        raise ValueError(f"{source}: {problem}; interpolate them to one")
    grid = np.full(shape, np.nan)
    grid.flat[flat] = np.where(np.isfinite(values), values, np.nan)
    if min(np.ptp(indices) + 1 if len(indices) else 0 for indices in np.nonzero(~np.isnan(grid))) <= DEGREE:
        raise ValueError(f"{source} needs finite values at {DEGREE + 1} points or more, along each variable")
    table = dict(zip(AXES, map(_as_text, axes), strict=False)) | {"values": _as_text(grid)}
    return table | {"periodic": _as_text([*periodic, False, False][: len(axes)])}


def read_table(value: Any) -> Table:
    """Check a table that is given as numbers, {x, y, values}. A file has been read into that form before."""
    if not isinstance(value, Mapping) or not {"x", "values"} <= value.keys() <= {*AXES, "values", "periodic"}:
        raise ValueError("expected a file's path, {file: ..., x: ..., column: ...}, or {x: [...], values: [...]}")
    parts = (value.get(key, "") for key in (*AXES, "values", "periodic"))
    return dict(_from_numbers(*(part if isinstance(part, str) else _as_text(as_numbers(part)) for part in parts)))


def as_numbers(value: Any) -> Array:
    """One part of a table as an array."""
    try:
        return np.array(value.split() if isinstance(value, str) else value, float)
    except (TypeError, ValueError):
        raise ValueError("expected numbers, in rows of one length") from None


def _as_text(numbers: Any) -> str:
    return " ".join(map(repr, (np.ravel(numbers) + 0.0).tolist()))


@lru_cache(maxsize=16)
def _from_numbers(x: str, y: str, values: str, periodic: str) -> Table:
    axes, heights = [as_numbers(axis) for axis in (x, y) if axis], as_numbers(values)
    if not axes or heights.size != (count := int(np.prod([axis.size for axis in axes]))):
        raise ValueError(f"has {heights.size} values for {count if axes else 0} points")
    points = np.column_stack([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])
    return on_a_grid(points, heights, list(as_numbers(periodic) > 0), "the table", range(1, count + 1))
