"""One entry of `system.tables`: finds the columns of the variables and of the values, and says what was read."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mpflow.records.doubt import Doubt
from mpflow.study import fields
from mpflow.study.files.rows import Rows, read_rows
from mpflow.study.names import nearest
from mpflow.study.table_grids import Table, on_a_grid
from mpflow.symbolic import Array

_KEYS = ("file", "x", "column", "section")
_INDEX_NAMES = re.compile(r"|#|i|n|no\.?|nr\.?|id|idx|index|row|bin|unnamed: 0", re.IGNORECASE)
_EVEN = 0.02  # of a step: rounding makes the steps of an even grid differ by less
_MOST_COLUMNS = 1000


def read_table_file(name: str, entry: Mapping[str, Any]) -> tuple[Table, list[str], list[Doubt]]:
    """Read the table `name` from {file, x, column, section}.

    Returns:
        The table's numbers, the lines that say what they are, and a doubt if the file has a second reading.
    """
    for key in entry.keys() - set(_KEYS):
        raise fields.InnerError(f"unknown key; beside `file`, the keys are {', '.join(_KEYS[1:])}", str(key))
    path = Path(entry["file"])
    section = None if entry.get("section") is None else fields.at("section", fields.text, entry["section"])
    rows = read_rows(path, section)
    if rows.numbers.shape[1] < 2:
        raise ValueError(f"{path} has one column; it needs the variable, and then the value")

    value = _named_like(name, rows) if entry.get("column") is None else _column(rows, "column", entry["column"])
    doubts = []
    if entry.get("x") is not None:
        variables = [_column(rows, "x", one) for one in fields.entries(entry["x"])]
        if not 1 <= len(set(variables)) == len(variables) <= 2:
            raise fields.InnerError("names the column of one variable, or those of two", "x")
        if entry.get("column") is None and value in variables:
            value = None
    else:
        variables = _variables(path, rows, value)
        if value != 1 and variables == [0] and _may_have_row_numbers(rows):
            warning = f"column 1 of {path} is read as the variable, and may only number its rows"
            doubts.append(Doubt("a table's first column may be row numbers", f"{warning}; write `x: 1` or `x: 2`"))
    value = max(variables) + 1 if value is None else value
    if value in variables or value >= rows.numbers.shape[1]:
        problem = f"has {len(variables)} variable(s) in {rows.numbers.shape[1]} columns"
        raise ValueError(f"{path} {problem}, so {value + 1} holds no values")
    table = on_a_grid(rows.numbers[:, variables], rows.numbers[:, value], rows.periodic, str(path), rows.lines)
    return table, _in_words(name, path, rows, variables, value), doubts


def _without_its_unit(name: str) -> str:
    """A column's name, up to any bracket."""
    return re.sub(r"\s*[(\[].*", "", name)


def _column(rows: Rows, key: str, given: Any) -> int:
    """The index of the column that the study names, or numbers from 1."""
    text, count = fields.at(key, fields.text, given), rows.numbers.shape[1]
    for matches in (
        [place for place, name in enumerate(rows.names) if name == text],
        [place for place, name in enumerate(rows.names) if _without_its_unit(name).lower() == text.lower()],
    ):
        if len(matches) == 1 and not text.isdecimal():
            return matches[0]
        if len(matches) > 1:
            raise fields.InnerError(f"{len(matches)} columns are called {text}; give the number of one", key)
    try:
        number: int = fields.whole(1, _MOST_COLUMNS)(text)
    except ValueError:
        known = f"its columns are {', '.join(filter(None, rows.names))}" if rows.names else "it names no columns"
        problem = f"the file has no column {text[:60]}{nearest(text, rows.names)}; {known}, which are numbered from 1"
        raise fields.InnerError(problem, key) from None
    if number > count:
        raise fields.InnerError(f"the file has {count} columns, so {number} holds no values", key)
    return number - 1


def _named_like(table: str, rows: Rows) -> int | None:
    """The column that has the table's own name, if just one has."""
    matches = [place for place, name in enumerate(rows.names) if _without_its_unit(name) == table]
    return matches[0] if len(matches) == 1 else None


def _variables(path: Path, rows: Rows, value: int | None) -> list[int]:
    """The columns of the variables: the first ones, but for row numbers and values.

    There are two if the first repeats.
    """
    if (rows.variables or 0) > 2:
        raise ValueError(f"{path} has {rows.variables} variables, and a table has one or two")
    first = 1 if value != 1 and _has_row_numbers(rows) else 0
    open_columns = [place for place in range(first, rows.numbers.shape[1]) if place != value]
    room = len(open_columns) - 1 if value is None else len(open_columns)
    has_two = room > 1 and _repeats(rows.numbers[:, open_columns[0]])
    return open_columns[: 2 if has_two else 1]


def _repeats(column: Array) -> bool:
    return len(np.unique(column)) <= len(column) / 2


def _is_monotonic(column: Array) -> bool:
    return bool((np.diff(column) > 0).all() or (np.diff(column) < 0).all())


def _is_even(column: Array) -> bool:
    steps = np.diff(np.sort(column))
    return bool(len(steps) > 0 and np.ptp(steps) < _EVEN * steps.mean())


def _counts_the_rows(column: Array) -> bool:
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())


def _has_row_numbers(rows: Rows) -> bool:
    """Whether the first column only numbers the rows. The columns after it must then look like variables."""
    if rows.is_numbered:
        return True
    if rows.numbers.shape[1] < 3 or rows.variables or not np.isfinite(rows.numbers[:, 0]).all():
        return False
    first, second = rows.numbers[:, :2].T
    if (is_known := np.isfinite(second)).sum() > 2:  # a damaged variable must not pass for a column of values
        second = np.where(is_known, second, np.polyval(np.polyfit(first[is_known], second[is_known], 1), first))
    is_even = _is_even(second)
    is_of_a_grid = rows.numbers.shape[1] > 3 and _repeats(second) and _repeats(rows.numbers[:, 2])
    is_of_a_grid = is_of_a_grid and len(np.unique(rows.numbers[:, 1:3], axis=0)) == len(first)
    is_whole = (first == np.round(abs(first))).all() and not _repeats(first)
    if rows.names and _INDEX_NAMES.fullmatch(rows.names[0]) and is_whole:
        return bool(is_even or is_of_a_grid or _is_monotonic(second))
    return _counts_the_rows(first) and bool(is_even or is_of_a_grid)


def _may_have_row_numbers(rows: Rows) -> bool:
    """Whether the file could as well hold row numbers and a variable: an uneven one, or one that lost its values."""
    if rows.variables or (rows.names and len(_without_its_unit(rows.names[0])) == 1):
        return False
    if not np.isfinite(second := rows.numbers[:, 1]).all():
        return False
    is_a_variable = _is_monotonic(second) if rows.numbers.shape[1] > 2 else _is_even(second)
    return _counts_the_rows(rows.numbers[:, 0]) and is_a_variable


def _in_words(name: str, path: Path, rows: Rows, variables: list[int], value: int) -> list[str]:
    def column(place: int) -> str:
        return f"{place + 1} ({rows.names[place]})" if rows.names and rows.names[place] else f"{place + 1}"

    def span(place: int) -> str:
        finite = rows.numbers[np.isfinite(rows.numbers[:, place]), place]
        return f"column {column(place)}, from {finite.min():.6g} to {finite.max():.6g}"

    source = f"{path}, section {rows.section}," if rows.section else f"{path}"
    read = f"{source} has {len(rows.numbers)} rows; the variable is {', and the second is '.join(map(span, variables))}"
    lines = [f"table {name}: {read}; the values are {span(value)}"]
    others = [column(place) for place in range(rows.numbers.shape[1]) if place not in (*variables, value)]
    unused = [f"the column(s) {', '.join(others[:12])}", *rows.unused] if others else rows.unused
    if unused:
        lines.append(f"table {name}: not used: {'; '.join(unused)}")
    return lines
