"""A background whose shape is learnt: against brute force, its two limits, and simulated truth."""

from dataclasses import replace

import numpy as np
import pytest
from gammapy.stats import wstat
from numpy.testing import assert_allclose
from scipy import optimize, stats

from gammapy_basil import PSFLikelihood
from gammapy_basil.forward import smoothing
from gammapy_basil.forward.marks import base
from testbed.binned import GAMMAS, T_EDGES, Binned, built, counts_alone, posterior_of
from testbed.camera import Camera

#: A test fails by chance this often.
CHANCE = 1e-3
MANY_ERRORS = stats.norm.isf(CHANCE / 2)


def summary(cells):
    posterior = posterior_of(cells)
    return np.array([posterior.mode, posterior.std, posterior.ts**0.5])


def is_at_chance(ts, n_sigma):
    return np.sum(ts > n_sigma**2) <= stats.binom.isf(CHANCE, len(ts), stats.norm.sf(n_sigma))


def in_four_bins(case, on, off):
    """Return the cells with the gammaness in four bins, and the signal's shares in them."""
    cells, shares = case.cells(on, off), GAMMAS.reshape(4, -1).sum(axis=1)
    position, mark = cells.marks
    signal, hadrons = (
        x.reshape(1, 4, -1).sum(axis=2) for x in (mark.shapes, mark.background.tables)
    )
    mark = replace(
        mark,
        edges=mark.edges[::8],
        shapes=signal,
        slices=signal[None, None],
        background=mark.background._replace(tables=hadrons),
    )
    on, off = (x._replace(bins=x.bins // [[1], [8]]) for x in (cells.on, cells.off))
    return replace(cells, marks=(position, mark), on=on, off=off), shares


@pytest.mark.parametrize("sample", [0, 500])
@pytest.mark.parametrize("size", [(10, 30), (50, 1000)])
def test_the_likelihood_is_that_of_a_general_minimiser(size, sample, monkeypatch):
    """The prior is made so plain that it can be written down here: each bin scatters alone."""
    scatter = 2.0
    monkeypatch.setattr(smoothing, "ROUGHNESS", np.ones(3))
    monkeypatch.setattr(base, "IN_MARK", smoothing.Widths(0, 0, 0, scatter, 1e-300, np.inf))
    case = Binned(*size, electrons=0.05, sample=sample)
    histograms = case.draw(np.random.default_rng(0))
    cells, shares = in_four_bins(case, *histograms)
    on, off = (x.reshape(-1, 4, 8).sum(axis=2) for x in histograms)
    n_off, off = off.sum(), off.sum(axis=0)
    counts = off + max(sample - 2 * n_off, 0) * case.hadrons.reshape(4, -1).sum(axis=1)

    def log_prior(f):
        return -((f - f.mean()) ** 2).sum() / (2 * scatter**2)

    def with_jeffreys(f):
        """The counts' likelihood, times the prior and the root of the information (Firth 1993)."""
        expected = shares * np.exp(f)
        information = np.diag(expected) + (np.eye(4) - 1 / 4) / scatter**2
        value = counts @ f - expected.sum() + log_prior(f) + np.linalg.slogdet(information)[1] / 2
        return -value

    f = optimize.minimize(with_jeffreys, np.log((counts + 1) / shares)).x
    expected = shares * np.exp(f)
    variance = np.linalg.inv(np.diag(expected) + (np.eye(4) - 1 / 4) / scatter**2).diagonal()
    counts += expected * variance / 2

    def log_likelihood(s, f, b):
        shape = shares * np.exp(f) / (shares @ np.exp(f))
        in_on = case.alpha * b[:, None, None] * np.outer(np.diff(T_EDGES), shape)
        in_on += s * np.outer(case.position(0), shares)
        level = (n_off + 1) * np.log(b) - (1 + case.alpha) * b  # in log b, whose prior is flat in b
        return (
            (on * np.log(in_on)).sum(axis=(1, 2))
            - s
            + level
            + counts @ np.log(shape)
            + log_prior(f)
        )

    def log_m(s):
        def cost(x):
            return -log_likelihood(s, np.r_[0, x[1:]], np.exp(x[:1]))[0]

        best = optimize.minimize(cost, np.r_[np.log(n_off), f[1:] - f[0]]).x
        b = np.exp(best[0] + np.linspace(-8, 8, 200) / n_off**0.5)
        return np.logaddexp.reduce(log_likelihood(s, np.r_[0, best[1:]], b))

    norms = case.s * np.array([0.3, 1, 2])
    found = built(cells)[0].log_m(norms)
    # The prior's fit stops within 2% of its errors, which moves the added events by about as much.
    assert_allclose(found, [log_m(s) - log_m(0) for s in norms], rtol=0, atol=0.03)


def test_with_millions_of_events_each_bin_has_a_background_of_its_own_as_in_wstat():
    case = Binned(5000, 3e6, sample=0)
    on, off = (x.sum(axis=0) for x in case.draw(np.random.default_rng(0)))
    # A step and a comb, which no smooth curve follows. All events lie in one bin of the position.
    change = np.repeat([1, 1.3, 0.8, 1], 8)
    histograms = np.zeros((2, T_EDGES.size - 1, on.size))
    histograms[:, 0] = (on - case.s * GAMMAS) * change + case.s * GAMMAS, off * change
    cells, shares = in_four_bins(case, *histograms)
    unscored = counts_alone([0], [0], 1, 0, 1).position
    mode, error, sqrt_ts = summary(replace(cells, marks=(unscored, cells.marks[1])))

    n_on, n_off = histograms[:, 0].reshape(2, 4, 8).sum(axis=2)
    s = np.linspace(0, 2 * case.s, 2001)
    stat = wstat(n_on, n_off, case.alpha, s[:, None] * shares).sum(axis=1)
    assert mode == pytest.approx(s[stat.argmin()], abs=0.05 * error)
    assert sqrt_ts == pytest.approx((stat[0] - stat.min()) ** 0.5, abs=0.05)


def test_a_growing_sample_leads_to_the_exact_shape():
    case = Binned(15, 200, electrons=0.02)
    histograms = case.draw(np.random.default_rng(0))
    huge, exact = (summary(replace(case, sample=n).cells(*histograms)) for n in (1e9, np.inf))
    assert_allclose(huge, exact, rtol=0, atol=0.02 * exact[1])


@pytest.mark.parametrize("others", [[150], [40, 300], [100, 100]])
def test_no_off_event_makes_a_jump_where_unlike_runs_come_apart(others):
    """The first run sees much of the source, so that merging it with the others matters."""
    results = []
    for n_off in range(80, 200):
        off = np.array([n_off, *others])
        on = 0.2 * np.array([120, *others]) + np.eye(off.size)[0] * 15
        cells = counts_alone(on, off, 0.2, 0, np.r_[15, np.ones(len(others))])
        results.append(summary(cells))
    norm, error, sqrt_ts = np.transpose(results)
    # The event itself takes 0.2 from the excess, which is about 0.04 of the error.
    assert abs(np.diff(sqrt_ts)).max() < 0.1
    assert abs(np.diff(norm) / error[1:]).max() < 0.1


@pytest.mark.parametrize(("sample", "first"), [(6000, 597), (None, 254), (0, 20)])
@pytest.mark.slow
def test_one_uninformative_off_event_changes_little(sample, first):
    camera = Camera(15, first / 2.5 + 8)
    likelihood = PSFLikelihood() if sample is None else camera.likelihood(sample)
    assert max(camera.largest_steps(likelihood, range(first, first + 7))) < 0.1
