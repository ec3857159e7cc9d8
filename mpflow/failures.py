"""Whatever goes wrong ends in one line, and not in a traceback."""

import tempfile
import traceback
from collections.abc import Callable

from mpflow.errors import MpflowError
from mpflow.messages import log
from mpflow.versions import __version__


def exit_status(action: Callable[[], int | None]) -> int:
    """Run an action and return its status, or 1 after logging its error.

    An unforeseen error leaves its traceback in a file.
    """
    try:
        return action() or 0
    except MpflowError as error:
        log.error(str(error))
    except Exception as error:
        problem = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        log.error(f"mpflow failed in a way that it did not foresee ({problem}); {_saved(traceback.format_exc())}")
    return 1


def _saved(details: str) -> str:
    try:
        with tempfile.NamedTemporaryFile("w", encoding="utf-8", prefix="mpflow-", suffix=".log", delete=False) as file:
            file.write(f"mpflow {__version__}\n{details}")
    except (OSError, UnicodeError):
        return "its log could not be written"
    return f"the details are in {file.name}"
