"""The residuals of a run whose Off events are those of its whole field."""

import numpy as np

from ..forward.field import to_camera
from ..forward.run import Run
from ..visualization.field import FieldImage
from .goodness import signed_deviations


def residual_image(run: Run) -> FieldImage:
    """Return the residuals of a ``run`` whose Off events are those of its whole field."""
    assert run.field is not None and run.geometry is not None
    pointing, _, _, counts, expected, radius = run.field
    deviations = np.where(expected > 0, signed_deviations(counts, expected.astype(float)), np.nan)
    east, north = to_camera(pointing, *np.array(run.geometry.centre))
    return FieldImage(f"Run {run.name}", deviations, radius, (float(east), float(north)))
