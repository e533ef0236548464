"""What the Python programs here share. `tests/it/clients/busy.rs` reads what they print."""

import itertools
import os
import time
from collections.abc import Callable


def say(line: str) -> None:
    # One write, so that the lines of forked workers do not mix.
    os.write(1, f"\n{line}\n".encode())


def feed(enqueue: Callable[[int], object], pause: float) -> None:
    """Enqueues numbered jobs while the test keeps the file `go` in place."""
    for number in itertools.count():
        if not os.path.exists("go"):
            say("paused")
        while not os.path.exists("go"):
            time.sleep(0.1)
        try:
            enqueue(number)
            say(f"queued {number}")
        except Exception as error:
            say(f"refused {number}: {error}")
        time.sleep(pause)
