"""Sec. II, Figs. 1 to 3: the posterior of the counts alone, against the likelihood ratio."""

import numpy as np
from gammapy.stats import WStatCountsStatistic, wstat

from benchmarks.reporting import panels, percent, plus_minus, report, save
from gammapy_basil import OnOffPosterior

from .common import BASIL, STANDARD, repeat

#: (N_on, N_off) at α = 0.5: many and few counts, far from and near s = 0.
EXAMPLES = [(160, 200), (105, 200), (9, 4), (2, 5)]
#: The paper's −2 log λ for a 95% limit.
LEVEL = 3.84
#: An excess that a smaller share of the trials has is not drawn.
RARE = 0.005


def profile_limits(n_on, n_off, alpha):
    """Return where −2 log λ has risen by `LEVEL`: from its minimum, and from that at s ≥ 0."""
    stat = WStatCountsStatistic(n_on, n_off, alpha)
    deficit = float(stat.ts) if stat.n_sig < 0 else 0.0
    return [float(stat.compute_upper_limit(np.sqrt(LEVEL + rise))) for rise in (0, deficit)]


def measure(s, b, alpha, rng):
    n_on, n_off = rng.poisson([s + alpha * b, b])
    stat, posterior = WStatCountsStatistic(n_on, n_off, alpha), OnOffPosterior(n_on, n_off, alpha)
    bayesian = posterior.mode, *posterior.credible_interval(), posterior.upper_limit(0.95)
    return stat.n_sig, stat.error, *profile_limits(n_on, n_off, alpha), *bayesian


def mean(values):
    return values.mean(), values.std() / np.sqrt(values.size)


def band(ax, x, y, colour, label, style="-"):
    """Draw the median and the central 68% of y, at each whole x that enough trials have."""
    values, counts = np.unique(np.round(x), return_counts=True)
    parts = [np.round(x) == value for value in values[counts > RARE * x.size]]
    low, median, high = np.transpose([np.quantile(y[rows], [0.16, 0.5, 0.84]) for rows in parts])
    centres = [np.median(x[rows]) for rows in parts]
    ax.fill_between(centres, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.plot(centres, median, style, color=colour, label=label)


def draw_posteriors(alpha=0.5):
    figure, axes = panels(2, 2)
    for ax, (n_on, n_off) in zip(axes.flat, EXAMPLES, strict=True):
        stat = WStatCountsStatistic(n_on, n_off, alpha)
        posterior = OnOffPosterior(n_on, n_off, alpha)
        marks = stat.n_sig + stat.error * np.arange(-2, 3)
        s = np.linspace(stat.n_sig - 3 * stat.error, posterior.ppf(0.999), 400)
        pmf, height = posterior.pmf(), 4 / posterior.pdf(posterior.mode)
        ax.plot(s, wstat(n_on, n_off, alpha, s), color="tab:red", label="−2 log λ(s)")
        ax.plot(s[s >= 0], height * posterior.pdf(s[s >= 0]), color=BASIL, label="p(s), scaled")
        ax.plot(4 * pmf / pmf.max(), ".", color=STANDARD, ms=4, label="p($N_s$), scaled")
        ax.vlines(marks, 0, 6, color="0.7", linestyle="--", linewidth=0.8, zorder=0)
        title = f"$N_{{on}}$ = {n_on}, $N_{{off}}$ = {n_off}, α = {alpha}"
        ax.set(xlim=s[[0, -1]], ylim=(0, 6), xlabel="s or $N_s$", title=title)
        ax.set_ylabel("−2 log λ, or probability\nscaled to a peak of 4")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    save(figure, "paper_posteriors")


def run(settings):
    draw_posteriors()
    trials = settings.trials(4000)
    figure, axes = panels(1, 3, (3.7, 3.4))

    empty = repeat(measure, (0, 200, 0.5), trials, "No signal", settings.n_jobs)
    excess, _, free, bounded, mode, _, _, limit = empty.T
    up, down = excess > 0, excess < 0
    band(axes[0], excess, mode, BASIL, "Posterior mode")
    axes[0].axline((0, 0), slope=1, color=STANDARD, linewidth=0.6, label="The excess itself")
    axes[0].set_ylabel("Estimate of s")
    band(axes[1], excess, limit, BASIL, "Credible")
    band(axes[1], excess, bounded, "tab:red", "Profile, bounded at s = 0")
    band(axes[1], excess, free, "tab:orange", "Profile, unbounded", "--")
    axes[1].set_ylabel("95% upper limit on s")
    for ax in axes[:2]:
        ax.set_title("Simulated: s = 0, b = 200, α = 0.5", size=10)

    def difference(values):
        return plus_minus(*mean(values))

    rows = [
        ["Mode − excess, for an excess > 0", "0", difference((mode - excess)[up])],
        ["Largest mode, for an excess < 0", "0", f"{mode[down].max(initial=0):.2f}"],
        ["Unbounded − credible limit, excess > 0", "slightly > 0", difference((free - limit)[up])],
        ["Unbounded − credible limit, excess < 0", "< 0", difference((free - limit)[down])],
        ["Bounded − credible limit, excess < 0", "< 0", difference((bounded - limit)[down])],
        ["Mean credible limit", "", difference(limit)],
        ["Unbounded limits that are negative", "", percent(*mean(free < 0))],
    ]
    rows = [["s = 0, b = 200, α = 0.5", *row] for row in rows]

    bright = repeat(measure, (20, 5, 1), trials, "Signal", settings.n_jobs)
    excess, error, _, _, mode, low, high, _ = bright.T
    half = (high - low) / 2
    band(axes[2], excess, half, BASIL, "Half the credible interval")
    band(axes[2], excess, error, STANDARD, "Error of the excess", "--")
    axes[2].set_ylabel("Uncertainty of s")
    axes[2].set_title("Simulated: s = 20, b = 5, α = 1", size=10)
    rows += [
        ["s = 20, b = 5, α = 1", *row]
        for row in [
            ["Mode − excess", "good agreement", difference(mode - excess)],
            ["Bayesian / frequentist error", "good agreement", plus_minus(*mean(half / error), 4)],
            ["Coverage of the credible interval", "", percent(*mean((low < 20) & (high > 20)))],
            ["Coverage of excess ± error", "", percent(*mean(np.abs(excess - 20) <= error))],
        ]
    ]
    for ax in axes:
        ax.set_xlabel("Excess, $N_{on} − α N_{off}$")
        ax.legend(fontsize=8, loc="upper left")
    save(figure, "paper_counts")
    footer = f"Means over {trials} simulated measurements per case; differences are in events."
    report("paper_counts", ["Case", "Quantity", "Paper", "Here"], rows, footer)
