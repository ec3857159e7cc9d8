"""Shows progress: as one bar on a terminal, and in a log as a plain line now and then."""

import os
import sys
import time
from collections.abc import Sequence
from typing import Any

from tqdm import tqdm

from mpflow.messages import duration, log, shown

_LOG_EVERY = 10.0  # seconds
_LABEL_COLUMNS = 32  # so that the points of a scan do not push the bar off its line


def _named(labels: Sequence[str]) -> str:
    names = list(dict.fromkeys(labels))
    whole = ", ".join(names)
    return whole if len(names) < 2 or len(whole) <= _LABEL_COLUMNS else f"{names[0]} and {len(names) - 1} more"


class Progress:
    """Counts work in modelled seconds. It shows from the first task until it is closed, and can start again."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._started: float | None = None
        self._logged = self._computed = self._steps = 0.0

    def start(self) -> None:
        if self._started is not None:
            return
        self._started = self._logged = time.monotonic()
        self._computed = self._steps = 0.0
        if sys.stderr.isatty():
            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            columns = os.get_terminal_size(sys.stderr.fileno()).columns or 80  # tqdm draws nothing in 0 columns
            self._bar = tqdm(total=1, bar_format=layout, leave=False, delay=1, miniters=0, ncols=columns - 1, nrows=20)

    def count(self, work: float, steps: float) -> None:
        self._computed, self._steps = self._computed + work, self._steps + steps

    def show(self, labels: Sequence[str], done: float, left: float, threads: int) -> None:
        if self._started is None:
            return
        now, label = time.monotonic(), _named(labels)
        elapsed, share = max(now - self._started, 1e-3), done / (done + left or 1)
        status = "starting" if threads else "waiting for workers"
        if threads and self._computed:
            status = f"{self._steps / elapsed:.2e} replica-steps/s, {duration(left * elapsed / self._computed)} left"
        if self._bar is not None:
            self._bar.set_description_str(label, refresh=False)
            self._bar.set_postfix_str(status, refresh=False)
            if self._bar.update(share - self._bar.n):
                shown()
        elif now > self._logged + _LOG_EVERY:
            log.info(f"{label}: {share:.0%}, {status}")
            self._logged = now

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = self._started = None
