"""Makes the workers of a large cluster send their heartbeats less often, which spares the scheduler's core.

Dask has no setting for this: the answer to each heartbeat tells the worker when to send the next. So this module wraps
the scheduler's handler, which is no public interface. If a release of Dask has no such handler, workers keep Dask's own
rate and no result changes. `tests/cluster/test_heartbeats.py` fails then.
"""

import math
from functools import wraps
from typing import Any

from mpflow.cluster import pacing

_HANDLER, _INTERVAL = "heartbeat_worker", "heartbeat-interval"
_HEARTBEATS_TO_LIVE = 10  # at least, since a site may give its workers up sooner than Dask does


def slow_the_heartbeats(scheduler: Any) -> None:
    """Lengthen the interval that a scheduler in this process tells its workers, as their number grows."""
    answer = getattr(scheduler, "handlers", {}).get(_HANDLER)
    if answer is None or not hasattr(scheduler, "worker_ttl"):
        return
    longest = (scheduler.worker_ttl or math.inf) / _HEARTBEATS_TO_LIVE

    @wraps(answer)
    def slower(*arguments: Any, **message: Any) -> Any:
        reply = answer(*arguments, **message)
        if isinstance(reply, dict) and _INTERVAL in reply:
            ours = min(pacing.seconds_between_heartbeats(len(scheduler.workers)), longest)
            reply[_INTERVAL] = max(reply[_INTERVAL], ours)
        return reply

    scheduler.handlers[_HANDLER] = slower
