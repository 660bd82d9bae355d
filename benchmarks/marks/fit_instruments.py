"""Refit the smooth functions in gammapy_basil/simulation/instruments.py to the published tables.

Set INSTRUMENT_TABLES to a folder with lst1/gammaness_plots.csv, from the LST Collaboration's Crab
performance paper (2023), and magic/magic_2015_table_a4_zen30.ecsv (Aleksić et al. 2016).
"""

import numpy as np
from astropy.table import QTable
from scipy import optimize, special, stats

from benchmarks.reporting import instrument_tables


def lst1_table(name):
    """The files are transposed: the first line names the lines that follow."""
    path = instrument_tables() / "lst1" / f"{name}_plots.csv"
    names = path.read_text().splitlines()[0].split()[1:]
    return dict(zip(names, np.loadtxt(path, delimiter=","), strict=True))


def fit_betas(edges, rate, error, components, near=None):
    """Return the (weight, a, b) of a mixture of beta distributions, and its χ².

    With ``near``, each parameter is drawn to that mixture's with a width of 30%. The excess is
    too noisy at low gammaness to hold its own tail there.
    """

    def residuals(x):
        weight, a, b = np.exp(x.reshape(3, -1))
        misfit = (np.diff(special.betainc(a, b, edges[:, None]) @ weight) - rate) / error
        if near is None:
            return misfit
        pull = np.log([weight / weight.sum(), a, b]) - np.log(near).T
        return np.r_[misfit, pull.ravel() / 0.3]

    rng, fits = np.random.default_rng(0), []
    for _ in range(12):
        mean = np.interp(rng.random(components), np.linspace(0, 1, 5), [0.05, 0.3, 0.6, 0.85, 0.97])
        size = rng.uniform(4, 25, components)
        start = np.log(
            [np.full(components, rate.sum() / components), mean * size, (1 - mean) * size]
        )
        lower = np.repeat([-20, -1.5, -1.5], components)
        fits.append(
            optimize.least_squares(
                residuals, np.maximum(start.ravel(), lower + 0.1), bounds=(lower, 6), max_nfev=150
            )
        )
    best = min(fits, key=lambda fit: fit.cost)
    weight, a, b = np.exp(best.x.reshape(3, -1))
    rows = zip(weight / weight.sum(), a, b, strict=True)
    return [tuple(float(f"{value:.4g}") for value in row) for row in rows], 2 * best.cost


def main():
    table = lst1_table("gammaness")
    for intensity in (80, 200, 800):
        here = {name: row[table["Intensity_min"] == intensity] for name, row in table.items()}
        edges = np.linspace(0, 1, here["gammaness"].size + 1)
        mixtures = {}
        # The Off rates and the simulation are fitted to 3%, since their errors are far smaller.
        for name, rate, error, components in [
            ("simulation", here["rate_MC"], 0.03 * (here["rate_MC"] + here["rate_MC"].mean()), 3),
            ("excess", here["rate_data"], np.maximum(here["delta_rate_data"], 6e-5), 3),
            (
                "background",
                here["rate_off"],
                0.03 * here["rate_off"] + here["delta_rate_off"] + 4e-5,
                4,
            ),
        ]:
            near = mixtures["simulation"] if name == "excess" else None
            mixture, chi2 = fit_betas(edges, rate, error, components, near)
            mixtures[name] = mixture
            print(f'    ({intensity}, "{name}"): {mixture},  # χ² {chi2:.0f}, {rate.size} bins')

    magic = QTable.read(instrument_tables() / "magic" / "magic_2015_table_a4_zen30.ecsv")
    energy, theta = magic["E"].to_value("TeV"), magic["theta_68"].to_value("deg")
    error = (magic["theta_68_err_max"] - magic["theta_68_err_min"]).to_value("deg") / 2
    values = optimize.curve_fit(
        lambda e, a, b, c: np.hypot(a, b * e**-c), energy, theta, [0.06, 0.04, 0.5], error
    )[0]
    chi2 = (((np.hypot(values[0], values[1] * energy ** -values[2]) - theta) / error) ** 2).sum()
    print("MAGIC θ68:", values.round(4), f"p = {stats.chi2.sf(chi2, energy.size - 3):.2f}")


if __name__ == "__main__":
    main()
