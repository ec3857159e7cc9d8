"""A batch's sums as one row of numbers, which is how they travel, merge and are stored."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from mpflow.records.moments import MOMENTS, RANKS, Array, Sums, joined_in_turn, largest, merge
from mpflow.records.series import Kind, Series


@dataclass(frozen=True)
class Row:
    """The sums of one batch.

    `contents` is JSON, with the name and the shape of each series in the order of `values`.
    """

    contents: str
    values: Array

    @classmethod
    def of(cls, sums: Sums) -> "Row":
        contents = json.dumps([[series.name, list(values.shape)] for series, values in sums.items()])
        return cls(contents, np.concatenate([np.zeros(0), *(values.ravel() for values in sums.values())]))

    @property
    def sums(self) -> Sums:
        return {series: self.values[span].reshape(shape) for series, span, shape in _layout(self.contents)}


def merged(rows: Sequence[Row]) -> Row:
    """Merge rows to the same digits as `merge`, but at once, since a large cluster sends a thousand a second."""
    if len(rows) == 1:
        return rows[0]
    if any(row.contents != rows[0].contents for row in rows):
        return Row.of(reduce(merge, (row.sums for row in rows)))
    stack, (moments, ranks) = np.stack([row.values for row in rows]), _places(rows[0].contents)
    values = np.empty_like(stack[0])
    values[moments] = joined_in_turn(stack.take(moments, axis=1))
    values[ranks] = largest(np.hstack(list(stack.take(ranks, axis=1))))
    return Row(rows[0].contents, values)


@cache
def _layout(contents: str) -> list[tuple[Series, slice, list[int]]]:
    parts, end = [], 0
    for name, shape in json.loads(contents):
        parts.append((Series.named(name), slice(end, end := end + math.prod(shape)), shape))
    return parts


@cache
def _places(contents: str) -> tuple[Array, Array]:
    """The places in a row of the moments [moment, point], and of the largest values [response, rank]."""

    def places(ranked: bool) -> Array:
        spans = (span for series, span, _ in _layout(contents) if (series.kind is Kind.LARGEST) == ranked)
        return np.concatenate([np.zeros(0, int), *(np.arange(span.start, span.stop) for span in spans)])

    return places(False).reshape(-1, len(MOMENTS)).T.copy(), places(True).reshape(-1, RANKS)
