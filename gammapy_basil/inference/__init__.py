"""From one `measurement.Measurement` to the likelihood of the norm, on NumPy and SciPy only.

| Step | Module |
|---|---|
| The record that all steps read | `measurement` |
| Sparse cells merge into groups, and each gets its mean densities | `groups`, `densities` |
| The background is a sum of terms on a grid | `background`, `terms`, `grid` |
| Some terms are smooth shapes, or levels in time | `shapes`, `smoothing`, `levels` |
| The forward model scores rows of like events | `model`, `scored`, `rows`, `profile` |
| The signal may be uncertain, and may move or flare | `nuisances`, `images` |
| Levels, pulls and shapes are integrated out | `likelihood`, `alternatives`, `free_shape` |

Three modules put these steps together: `point` for a flux point, `spectrum` for a fit, and `onoff`
for the paper's single measurement. Start reading at `point`. `diagnostics` and `links` compare a
point's events with its model, and `timeline` and `blocks` find Bayesian blocks.
"""
