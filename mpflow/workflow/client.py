"""What each Snakemake job runs: it asks Snakemake's own process to take one step, and waits for the exit status.

It is run as a script and imports nothing of mpflow, so a job starts in a hundredth of a second.
"""

import json
import os
import socket
import sys

ADDRESS_VARIABLE = "MPFLOW_STEPS"


def ask(words: list[str]) -> int:
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(json.loads(os.environ[ADDRESS_VARIABLE])[words[0]])
            connection.sendall(json.dumps(words[1:]).encode() + b"\n")
            return int(connection.recv(16))
    except (KeyError, OSError, ValueError):
        print("error: this job lost Snakemake's process, beside which mpflow's rules must run", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(ask(sys.argv[1:]))
