"""Takes the steps of Snakemake's jobs in threads of Snakemake's own process.

So the imports are paid once, and one cluster serves all jobs. The cluster starts with the first missing batch.
"""

import atexit
import json
import os
import shlex
import socket
import socketserver
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from mpflow.failures import exit_status
from mpflow.messages import logging_to, signs_of_life
from mpflow.workflow import client
from mpflow.workflow.settings import Settings


class _Server(socketserver.ThreadingUnixStreamServer):
    daemon_threads = True  # an interrupted workflow does not wait for its steps
    request_queue_size = socket.SOMAXCONN

    def __init__(self, address: str, settings: Settings, cores: Callable[[], int], stack: ExitStack) -> None:
        super().__init__(address, _Request)
        self._settings, self._cores, self._stack = settings, cores, stack
        self._jobs: Any = None
        self._loading = threading.Lock()

    def take_step(self, log: str, step: str, *arguments: str) -> None:
        with self._loading:  # on first use, so that a dry run loads neither Dask nor xarray
            if self._jobs is None:
                self._stack.enter_context(signs_of_life())
                from mpflow.workflow.rule_bodies import RuleBodies

                self._jobs = self._stack.enter_context(RuleBodies(self._settings, self._cores()))
        getattr(self._jobs, step)(*arguments)


class _Request(socketserver.StreamRequestHandler):
    server: _Server

    def handle(self) -> None:
        words = json.loads(self.rfile.readline())
        with logging_to(Path(words[0])):
            status = exit_status(lambda: self.server.take_step(*words))
        with suppress(OSError):  # the job was interrupted
            self.wfile.write(str(status).encode())


def serve(settings: Settings, cores: Callable[[], int]) -> str:
    """Listen until the process ends, and return the start of a job's command. The log and the step follow it.

    Snakemake reruns a job whose command has changed, so the socket's path travels in the environment.
    """
    stack = ExitStack()
    atexit.register(stack.close)
    address = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "steps")  # only its owner can enter it
    threading.Thread(target=_Server(address, settings, cores, stack).serve_forever, daemon=True).start()
    others = json.loads(os.environ.get(client.ADDRESS_VARIABLE, "{}"))  # a workflow may use ours as several modules
    os.environ[client.ADDRESS_VARIABLE] = json.dumps(others | {settings.results: address})
    return shlex.join([sys.executable, "-I", "-S", client.__file__, settings.results])
