"""The settings that a user gets who states none."""

from gammapy_basil import BasilMaker, EnergyLikelihood, PSFLikelihood

DEFAULT, ALPHA_ERROR = PSFLikelihood() * EnergyLikelihood(), BasilMaker().alpha_error


def at_the_defaults(dataset, further=None):
    """Give a dataset those settings, with any ``further`` factor in its likelihood."""
    dataset.likelihood = DEFAULT * further if further else DEFAULT
    dataset.alpha_error = ALPHA_ERROR
    return dataset
