"""The one place that looks at who has called."""

from gammapy.modeling import Fit

from gammapy_basil.datasets import core
from gammapy_basil.datasets.running_fit import running_fit

from ..helpers import source, with_model


def test_there_is_no_fit_outside_one():
    assert running_fit() is None


def test_each_method_of_a_fit_shows_all_its_datasets_once(runs, monkeypatch):
    datasets, fit, starts = with_model(runs, source()), Fit(), []

    def note():
        running = running_fit()
        if running is not None and running.starting is not None:
            assert running.fit is fit
            starts.append((running.methods, running.starting.names))

    monkeypatch.setattr(core, "prepare_fit", note)
    datasets.stat_sum()
    assert not starts
    fit.run(datasets)
    methods = [("run",), ("run", "optimize"), ("run", "covariance")]
    assert starts == [(each, datasets.names) for each in methods]
