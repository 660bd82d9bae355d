"""The one likelihood, on plain arrays: Eq. 1 and 2 of the manual's method page.

| Module | Job |
|---|---|
| `model`, `terms` | What the likelihood is made of. Start reading at `model.Model`. |
| `laplace`, `newton` | The best levels and pulls, and the integral about them |
| `curve` | The result at a few norms, with a spline through them |
| `posterior`, `table` | A curve times a prior: its mode, intervals and limits |
| `priors`, `pull`, `exposure` | Priors on the norm, on other parameters and on the exposure |

Nothing here knows what a row stands for. The package ``forward`` makes rows from datasets.
"""
