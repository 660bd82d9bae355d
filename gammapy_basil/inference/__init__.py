"""From one `measurement.Measurement` to the likelihood of the norm, on NumPy and SciPy only.

| Step | Module |
|---|---|
| The record that all steps read | `measurement` |
| The Off events fix the slope of the background | `slope` |
| Sparse cells merge into groups | `groups` |
| Each group gets its mean densities, and one unknown background per stratum | `mixing`, `strata` |
| If the energy is scored, its bins share a smooth background | `energy`, `smoothing` |
| Events that look alike become one row | `model`, `rows` |
| Nuisances bend the rows' expected events | `nuisances`, `profile` |
| Backgrounds and nuisances are integrated out | `likelihood`, `alternatives` |

Three modules put these steps together: `point` for a flux point, `spectrum` for a fit, and `onoff`
for the paper's single measurement. Start reading at `point`. `diagnostics` and `links` compare a
point's events with its model. For light curves, `levels` follows the background in time, and
`timeline` and `blocks` find Bayesian blocks.
"""
