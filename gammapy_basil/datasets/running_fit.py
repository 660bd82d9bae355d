"""Finding the fit that a dataset is in.

Gammapy hands a statistic one dataset at a time, and never says when a fit begins. But runs
share their errors and their sparse backgrounds, and a run that is given twice or a ``t_ref``
without bounds makes a fit wrong. Only the whole fit shows that.
"""

import inspect
from typing import NamedTuple

from gammapy.datasets import Datasets
from gammapy.modeling import Fit, Sampler


class RunningFit(NamedTuple):
    """A call of Gammapy's `Fit` or `Sampler` that has not ended yet."""

    fit: Fit | Sampler
    #: Its methods that have led here, such as ``("run", "optimize")``.
    methods: tuple[str, ...]
    #: All its datasets, if the last method is just collecting their parameters. They are given
    #: only once for each call of it.
    starting: Datasets | None
    #: Whether that method has been given Minuit's result, and will only read it.
    is_done: bool


def running_fit() -> RunningFit | None:
    """Return the fit that has called this function, however indirectly."""
    frame, calls, starting = inspect.currentframe(), [], None
    while frame:
        if frame.f_code.co_qualname.startswith(("Fit.", "Sampler.")):
            calls += [frame] if isinstance(frame.f_locals.get("self"), Fit | Sampler) else []
        elif frame.f_code.co_name == "_parse_datasets" and not calls:
            # The note lives as long as that call does.
            starting = None if "is noted" in frame.f_locals else frame.f_locals["datasets"]
            frame.f_locals["is noted"] = True
        frame = frame.f_back
    if not calls:
        return None
    arguments = calls[0].f_locals
    is_done = getattr(arguments.get("optimize_result"), "backend", "") == "minuit"
    methods = tuple(call.f_code.co_name for call in reversed(calls))
    return RunningFit(arguments["self"], methods, starting, is_done)


def running_sum() -> Datasets | None:
    """Return the datasets whose statistics Gammapy is adding up, if it has called from there."""
    frame = inspect.currentframe()
    while frame:
        name = frame.f_code.co_qualname
        if name.startswith("Datasets.") and "stat_sum" in name:
            return frame.f_locals["self"]
        frame = frame.f_back
    return None
