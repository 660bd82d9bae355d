"""Every check of data, models and results. Each reads what is finished, and changes nothing.

| What is checked | Modules |
|---|---|
| The runs and their templates | `runs`, `repeats`, `cuts`, `templates`, `field` |
| The models' places and light curves | `places`, `times` |
| How much a flux rests on its held neighbours | `held` |
| A `Fit` as a whole | `fits` |
| A point's events against its model | `comparison`, `goodness`, `links`, `region_map`, `results` |
"""
