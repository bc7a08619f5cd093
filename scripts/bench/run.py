"""What every part of a run shares: progress lines, bounded waits, and the way a run is voided."""

import sys
import time
from collections.abc import Callable

KIB = 1024
MIB = 1024 * KIB
GIB = 1024 * MIB


class VoidRunError(Exception):
    """Something went wrong, so none of the row's figures can be trusted."""


def say(message: str) -> None:
    print(f"{time.strftime('%H:%M:%S')} {message}", file=sys.stderr, flush=True)


def wait_until(
    what: str, condition: Callable[[], bool], seconds: float = 30, every: float = 0.05
) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise VoidRunError(f"waited {seconds:.0f} s in vain for {what}")
        time.sleep(every)
