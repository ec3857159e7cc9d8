"""How many threads one replica may take: its process's, shared among the tasks that are running there."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

_running: dict[int, int] = {}  # for each thread with a task, the threads of this process


@contextmanager
def sharing(threads: int) -> Iterator[None]:
    """Count this thread's task among those that share the process's `threads`."""
    _running[threading.get_ident()] = threads
    try:
        yield
    finally:
        del _running[threading.get_ident()]


def available() -> int:
    """The number of threads that this thread's task may take now."""
    return max(_running.get(threading.get_ident(), 1) // max(len(_running), 1), 1)


def together(calls: Sequence[Callable[[], None]]) -> None:
    """Run calls that wait for each other.

    None runs in this thread, where an interruption would leave the rest waiting.
    """
    if len(calls) == 1:
        return calls[0]()
    threads = [threading.Thread(target=call, daemon=True) for call in calls]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
