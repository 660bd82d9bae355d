"""Sky maps: the likelihood of one more source at every pixel, and the peaks among them.

| Step | Modules |
|---|---|
| A run's events, and what a source would give at each offset | `camera`, `safe_range`, `kernel` |
| Its background, all over the camera | `background` |
| The sources that are given or found | `known`, `known_fit` |
| Each pixel's events, in classes of signal over background | `sums` |
| The engine's `Model`, with a group for each pixel | `pixels` |
| All pixels, and the search among them | `scan`, `search`, `peaks` |
| The chance of a peak within a region | `trials`, `within` |

Start reading at `estimator`, which takes those steps. A *band* is one energy bin in one class of a
template's variable. A pixel's *aperture* is the circle about it whose events count for it.
"""
