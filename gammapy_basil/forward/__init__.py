"""From datasets and their models to the arrays of the engine's `Model`.

| Step | Modules |
|---|---|
| A dataset's runs, and their usable bins | `run`, `run_set`, `maps`, `run_cells`, `usable` |
| Where each model lies, and its flux in each run | `placement`, `fluxes`, `sources` |
| All runs' cells, with their events binned in the marks | `cells`, `counts`, `marks` |
| Sparse cells merge into groups, which choose their bins | `groups`, `bins` |
| The background's terms, at the nodes of a grid | `background`, `grid`, `learning`, `smoothing` |
| The rows, and each source's signal in them | `entries`, `layout`, `signal` |

Start reading at `build`, which takes those steps. `expected` gives the events that a model expects,
`time_bins` the cells of a light curve's bin, and `free_shape` a mean over positions and sizes.

These words are used here, beside those of the manual's method page:

| Word | Meaning |
|---|---|
| Slot | One energy bin, numbered alike in all datasets |
| Pool | Cells that may merge, since they have the same marks |
| Entry | The events of one group that share a bin in every mark |
| Component | The cells of one group that have the same densities |
| Node | A point at which the background's terms are tabulated |
| Knot, control | A pull at which a bend is tabulated; a value that its spline is a mean of |
| Held | A source whose flux is fixed |
"""
