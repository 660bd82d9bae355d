"""Limits on dark matter: a thin layer that gives the engine one spectrum for each mass.

| Step | Module |
|---|---|
| What the user states | `target`, `halo`, `spectra` |
| Datasets become measurements, and those scans | `inputs`, `measure`, `neighbours`, `estimator` |
| Scans become limits, tables and files | `parts`, `combination`, `few_events`, `limits`, `glike` |
"""
