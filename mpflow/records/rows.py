"""A batch's sums as one row of numbers, which is how they travel, merge and are stored."""

import json
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from mpflow.records.moments import MOMENTS, RANKS, Array, Sums, joined, largest, merge
from mpflow.records.series import Kind, Series


@dataclass(frozen=True)
class Row:
    """`contents` is JSON: the name and the shape of each series, in the order of `values`."""

    contents: str
    values: Array

    @classmethod
    def of(cls, sums: Sums) -> "Row":
        contents = json.dumps([[series.name, list(values.shape)] for series, values in sums.items()])
        return cls(contents, np.concatenate([np.zeros(0), *(values.ravel() for values in sums.values())]))

    @property
    def sums(self) -> Sums:
        return {series: self.values[span].reshape(shape) for series, span, shape in _layout(self.contents)}

    def merged(self, other: "Row") -> "Row":
        """With the digits of `merge`, but all series at once, since a large cluster sends a thousand rows a second."""
        if self.contents != other.contents:
            return Row.of(merge(self.sums, other.sums))
        values, (moments, ranks) = np.empty_like(self.values), _places(self.contents)
        values[moments] = joined(self.values[moments], other.values[moments])
        ours, theirs = self.values[ranks], other.values[ranks]
        values[ranks] = largest(np.hstack([ours, theirs])) if (theirs[:, 0] > ours[:, -1]).any() else ours
        return Row(self.contents, values)


@cache
def _layout(contents: str) -> list[tuple[Series, slice, list[int]]]:
    parts, end = [], 0
    for name, shape in json.loads(contents):
        parts.append((Series.named(name), slice(end, end := end + math.prod(shape)), shape))
    return parts


@cache
def _places(contents: str) -> tuple[Array, Array]:
    """Of the moments [point, moment], and of the largest values [response, rank]."""

    def places(ranked: bool) -> Array:
        spans = (span for series, span, _ in _layout(contents) if (series.kind is Kind.LARGEST) == ranked)
        return np.concatenate([np.zeros(0, int), *(np.arange(span.start, span.stop) for span in spans)])

    return places(False).reshape(-1, len(MOMENTS)), places(True).reshape(-1, RANKS)
