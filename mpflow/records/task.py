"""What is asked of a worker, and what it answers."""

import sys
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpflow.records.moments import Array
from mpflow.records.rows import Row


@dataclass(frozen=True)
class Task:
    """Consecutive batches of a cell, or some checkpoint intervals of one that is too long to be lost as a whole."""

    cell: dict[str, Any]
    batches: list[tuple[int, int]]  # the first replica of each, and their count
    seconds: float  # after which no further batch or checkpoint interval is begun
    start: Array | str | None = None  # the name of a state that this worker holds; or the bytes of one, only to hold
    save: bool = False  # whether the state of an unfinished batch is to be sent back
    hold: bool = True  # and whether the worker is to hold it for the next task
    threads: int = 0  # of the process that runs it, where that holds several workers


@dataclass(frozen=True)
class Unfinished:
    """A batch that a task has left unfinished. With neither a name nor a state, the worker no longer held its start."""

    intervals: int  # the checkpoint intervals that this task has run
    name: str = ""  # under which the worker holds the state, if it does
    size: int = 0  # of the state, in bytes
    state: Array | None = None  # as an array, which travels with no copy


@dataclass(frozen=True)
class Answer:
    """What a task sends back."""

    rows: list[Row | None] = field(default_factory=list)  # of the first batches; None for one that diverged
    unfinished: Unfinished | None = None
    worker: str | None = None  # its address, on Dask

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the rows as one array, since Dask reads each array from the socket by itself."""
        values = np.concatenate([np.zeros(0), *(row.values for row in self.rows if row)])
        layouts = [row and (sys.intern(row.contents), len(row.values)) for row in self.rows]
        return _unpacked, (layouts, values, self.unfinished, self.worker)


def _unpacked(layouts: list[tuple[str, int] | None], values: Array, *rest: Any) -> Answer:
    end = 0
    return Answer([one and Row(one[0], values[end : (end := end + one[1])]) for one in layouts], *rest)
