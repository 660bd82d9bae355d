"""Refit `marks.LST1_THETA2` to lst1/theta2_plots.csv in the folder INSTRUMENT_TABLES."""

import numpy as np
from scipy.optimize import least_squares

from benchmarks.marks.fit_instruments import lst1_table

from .marks import THETA2_MAX, King


def fit_king(edges, rate, error):
    """Return (σ, γ) and χ²."""

    def residuals(x):
        return (x[0] * np.diff(King(*x[1:]).cdf(edges)) - rate) / error

    fit = least_squares(residuals, [rate.sum(), 0.08, 2], bounds=([0, 0.01, 1.01], [9, 1, 50]))
    return tuple(float(f"{value:.4g}") for value in fit.x[1:]), 2 * fit.cost


def main():
    table = lst1_table("theta2")
    for intensity in (200, 800):
        rows = (table["Intensity_min"] == intensity) & (table["theta2"] < THETA2_MAX)
        here = {name: row[rows] for name, row in table.items()}
        # The centres are rounded in the file, and the bins are even.
        edges = np.arange(rows.sum() + 1) * here["theta2"][-1] / (rows.sum() - 0.5)
        # The simulation has no errors in the file. Those of the excess weigh both fits alike.
        for name, rate in [("simulation", here["rate_MC"]), ("excess", here["rate_data"])]:
            shape, chi2 = fit_king(edges, rate, here["delta_rate_data"])
            print(f'    ({intensity}, "{name}"): {shape},  # χ² {chi2:.1f}, {rate.size} bins')


if __name__ == "__main__":
    main()
