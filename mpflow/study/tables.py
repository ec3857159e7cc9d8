"""`system.tables`: values on a grid, and the function that goes through them.

A checked table is plain text, so a study carries its contents to the workers, and into its digest.
"""

import os
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from mpflow.study import fields, limits
from mpflow.study.expressions import ExpressionError
from mpflow.study.table_files import Rows, read_rows
from mpflow.symbolic import Array, Expr, Symbol, Tabulated, evaluate, symbols_in
from mpflow.symbolic.indices import Element, field_of, rebuilt
from mpflow.symbolic.splines import DEGREE, Axis, Spline

Table = dict[str, str]  # x, maybe y, values (y runs fastest) and periodic, each as numbers with spaces between

_AXES = ("x", "y")
_FITS = 0.25  # of a step: how closely a table must span a period
_CLOSED = 0.05  # of the values' range: how far the two ends of a period may differ


def _as_text(numbers: Any) -> str:
    return " ".join(map(repr, (np.ravel(numbers) + 0.0).tolist()))


def _on_a_grid(rows: Rows, column: int | None, source: str) -> Table:
    """It has two variables if the first column repeats."""
    numbers = rows.numbers
    if len(numbers) > limits.TABLE_POINTS:
        raise ValueError(f"{source} has {len(numbers)} rows; the limit is {limits.TABLE_POINTS}")
    if numbers.shape[1] < 2:
        raise ValueError(f"{source} has one column; it needs the variable, and then the value")
    count = 2 if numbers.shape[1] > 2 and len(np.unique(numbers[:, 0])) <= len(numbers) / 2 else 1
    if not count < (column := column or count + 1) <= numbers.shape[1]:
        raise ValueError(f"{source} has {count} variable(s) in {numbers.shape[1]} columns, so {column} holds no values")
    if not (sound := np.isfinite(numbers[:, :count]).all(axis=1)).all():
        raise ValueError(f"{source}:{rows.lines[int(sound.argmin())]}: the variable is not a finite number")
    axes, places = zip(*(np.unique(numbers[:, axis], return_inverse=True) for axis in range(count)), strict=True)
    shape = tuple(map(len, axes))
    flat = np.asarray(np.ravel_multi_index(places, shape))
    if len(again := np.setdiff1d(np.arange(len(flat)), np.unique(flat, return_index=True)[1])):
        raise ValueError(f"{source}:{rows.lines[again[0]]}: this point has been given before; keep one row for each")
    if 2 * len(flat) < np.prod(shape) or np.prod(shape) > limits.TABLE_POINTS:
        raise ValueError(
            f"{source}: its {len(flat)} points lie on no grid of rows and columns; interpolate them to one"
        )
    values = np.full(shape, np.nan)
    values.flat[flat] = np.where(np.isfinite(numbers[:, column - 1]), numbers[:, column - 1], np.nan)
    if min(np.ptp(indices) + 1 if len(indices) else 0 for indices in np.nonzero(~np.isnan(values))) <= DEGREE:
        raise ValueError(f"{source} needs finite values at {DEGREE + 1} points or more, along each variable")
    table = dict(zip(_AXES, map(_as_text, axes), strict=False)) | {"values": _as_text(values)}
    return table | {"periodic": _as_text([*rows.periodic, False, False][:count])}


def _numbers(value: Any) -> Array:
    try:
        return np.array(value.split() if isinstance(value, str) else value, float)
    except (TypeError, ValueError):
        raise ValueError("expected numbers, in rows of one length") from None


@lru_cache(maxsize=16)
def _from_numbers(x: str, y: str, values: str, periodic: str) -> Table:
    axes = np.meshgrid(*(_numbers(axis) for axis in (x, y) if axis), indexing="ij")
    if (heights := _numbers(values)).size != axes[0].size:
        raise ValueError(f"has {heights.size} values for {axes[0].size} points")
    numbers = np.column_stack([*(axis.ravel() for axis in axes), heights])
    return _on_a_grid(Rows(numbers, list(range(1, len(numbers) + 1)), list(_numbers(periodic) > 0)), None, "the table")


def read_table(value: Any) -> Table:
    """From a path, {file, column}, or {x, y, values} as numbers."""
    given = value if isinstance(value, Mapping) else {"file": value}
    if isinstance(given.get("file"), str | os.PathLike) and given.keys() <= {"file", "column"}:
        column = given.get("column") and fields.at("column", fields.whole(1, 1000), given["column"])
        return _on_a_grid(read_rows(Path(given["file"])), column, str(given["file"]))
    if not {"x", "values"} <= given.keys() <= {*_AXES, "values", "periodic"}:
        raise ValueError("expected a file's path, {file: ..., column: ...}, or {x: [...], values: [...]}")
    parts = (given.get(key, "") for key in (*_AXES, "values", "periodic"))
    return dict(_from_numbers(*(part if isinstance(part, str) else _as_text(_numbers(part)) for part in parts)))


def beside(study: str, tables: Any) -> Any:
    """`system.tables` as it was written, with each path taken from the folder of that study's file."""
    if not isinstance(tables, Mapping):
        return tables

    def moved(entry: Any) -> Any:
        if isinstance(entry, Mapping) and "file" in entry:
            return {**entry, "file": moved(entry["file"])}
        return str(Path(study).parent / os.path.expanduser(entry)) if isinstance(entry, str) else entry

    return {name: moved(entry) for name, entry in tables.items()}


def _filled(values: Array) -> Array:
    """A bin that was never visited lies high: above the nearest one that was, by a steep slope times the distance."""
    if not (missing := np.isnan(values)).any():
        return values
    from scipy.ndimage import distance_transform_edt

    rises = np.concatenate([abs(np.diff(values, axis=axis)).ravel() for axis in range(values.ndim)])
    distances, nearest = distance_transform_edt(missing, return_indices=True)
    return np.asarray(values[tuple(nearest)] + distances * np.nanquantile(np.append(rises, 0), 0.9))


@lru_cache(maxsize=16)
def _spline(name: str, table: tuple[tuple[str, str], ...], periods: tuple[float | None, ...]) -> Spline:
    parts = {key: _numbers(text) for key, text in table}
    grids = [parts[key] for key in _AXES if key in parts]
    values, axes = parts["values"].reshape([len(grid) for grid in grids]), []
    for place, (points, period, stated) in enumerate(zip(grids, periods, parts["periodic"], strict=True)):
        span, step = float(np.ptp(points)), float(np.diff(points)[[0, -1]].mean())
        if stated and not (period and min(abs(span + step - period), abs(span - period)) < _FITS * step):
            period = span + step
        if period is None:
            seen = np.flatnonzero(~np.isnan(np.moveaxis(values, place, 0)).reshape(len(points), -1).all(axis=1))
            kept = np.arange(seen[0], seen[-1] + 1)
            axes.append(Axis(points[kept]))
        else:
            is_closed = abs(span - period) < _FITS * step
            if not is_closed and not 0 < period - span < (1 + _FITS) * np.diff(points).max():
                problem = f"the table {name} runs from {points[0]:g} to {points[-1]:g}"
                raise ExpressionError(f"{problem}, and must span the period {period:g} of its argument; check the unit")
            mismatch = np.nan_to_num(np.diff(values.take([0, -1], place), axis=place))
            if is_closed and abs(mismatch).max() > _CLOSED * (np.nanmax(values) - np.nanmin(values)):
                raise ExpressionError(f"the table {name} differs at the two ends of its period; give a tilt as `force`")
            kept = np.append(np.arange(len(points) - is_closed), 0)
            axes.append(Axis(np.append(points[kept[:-1]], points[0] + period), period))
        values = values.take(kept, place)
    filled = _filled(values)
    for place, axis in enumerate(axes):
        if axis.period:
            np.moveaxis(filled, place, 0)[-1] = np.moveaxis(filled, place, 0)[0]
    return Spline.through(name, axes, filled, ~np.isnan(values))


def _period_of(argument: Expr, periods: Mapping[Symbol, float]) -> float | None:
    """Where it is a multiple of a periodic coordinate, plus anything else."""
    own: dict[Expr, Symbol] = {}
    plain = rebuilt(argument, lambda node: own.setdefault(node, sp.Dummy()) if isinstance(node, Element) else None)
    every = dict(periods) | {name: periods[field_of(one)] for one, name in own.items() if field_of(one) in periods}
    slopes = ((plain.diff(symbol), every[symbol]) for symbol in symbols_in([plain]) & every.keys())
    return min((abs(float(evaluate(s, {}))) * period for s, period in slopes if not s.free_symbols), default=0) or None


def tabulated(name: str, table: Table, periods: Mapping[Symbol, float], arguments: Sequence[Expr]) -> Expr:
    if len(arguments) != (count := 1 + ("y" in table)):
        layout = "a table in two variables has the columns x, y and value, with a row for each point of a grid"
        raise ExpressionError(f"the table {name} has {count} variable(s), and is given {len(arguments)}; {layout}")
    own = tuple(_period_of(argument, periods) for argument in arguments)
    return Tabulated(_spline(name, tuple(table.items()), own).atom, *arguments)
