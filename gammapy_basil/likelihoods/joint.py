"""Joining the direction with the templates that depend on it."""

from collections.abc import Sequence
from dataclasses import replace

from .dependence_estimation import bias_of_product
from .direction import Direction
from .factor import Factor
from .given import is_theta2
from .tables import Template

#: A template of θ² is refused beside one whose dependence on θ² would bias a faint source by about
#: this share or more.
NOTABLE_BIAS = 0.03
#: A classifier's background may fall as the signal's quantile to this power.
TYPICAL_BACKGROUND = 4


def linked(factors: Sequence[Factor]) -> list[Factor]:
    """Return a likelihood's factors, with the PSF in slices if a template depends on them.

    Without a PSF, such a template has the shape of its gammas within each run's On region.
    """
    reaches = {f: f.dependence.reach for f in factors if isinstance(f, Template) and f.dependence}
    if not reaches:
        return list(factors)
    if any(is_theta2(factor.name) for factor in factors):
        for template in reaches:
            _refuse_a_biased_product(template)
    # All templates share the PSF's slices, which thus end where the narrowest sample does.
    reach = min(reaches.values()) if any(isinstance(f, Direction) for f in factors) else None

    def joined(factor: Factor) -> Factor:
        if isinstance(factor, Direction):
            return factor._replace(reach=reach)
        if isinstance(factor, Template) and reaches.get(factor, reach) != reach:
            return Template.of_nodes([replace(node, psf_reach=reach) for node in factor.nodes])
        return factor

    return list(map(joined, factors))


def _refuse_a_biased_product(template: Template) -> None:
    """Raise if a template depends too much on θ² to be multiplied with a template of θ²."""
    tables, dependence = template.tables, template.dependence
    assert dependence is not None
    backgrounds = [tables.background]
    if not template.has_background:  # a typical one stands in, at either end of the column
        falling = 1 - (1 - tables.signal) ** TYPICAL_BACKGROUND
        backgrounds = [falling, tables.signal**TYPICAL_BACKGROUND]
    bias = max(abs(bias_of_product(dependence, tables._replace(background=b))) for b in backgrounds)
    if bias > NOTABLE_BIAS:
        raise ValueError(
            f"{template.column} depends on THETA2, which a product with a template of θ² ignores. "
            f"That would bias a faint source's flux by about {bias:.0%}. Use PSFLikelihood() * "
            "template, with attach_psf for point-like runs, or either template alone. Build it "
            "with given=None for the plain product."
        )
