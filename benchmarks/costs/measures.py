"""Time and memory."""

import time
import tracemalloc


def seconds(work, prepare=tuple, repeat=3):
    """Return the best of a few timings. ``prepare`` gives fresh arguments, and is not timed."""
    times = []
    for _ in range(repeat):
        arguments, start = prepare(), time.perf_counter()
        work(*arguments)
        times.append(time.perf_counter() - start)
    return min(times)


def megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
