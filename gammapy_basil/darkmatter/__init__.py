"""Limits on dark matter: a thin layer that gives the engine one spectrum for each mass.

| Step | Module |
|---|---|
| What the user states | `target`, `halo`, `spectra` |
| A target's datasets become measurements, and those scans | `measure`, `estimator` |
| Scans become limits, tables and files | `parts`, `combination`, `limits`, `glike` |
"""
