"""Settings that take the PSF, α and a template as exact, for simulations in which they are."""

from gammapy_basil import BasilMaker, PSFLikelihood

PSF = PSFLikelihood(scale_error=0)


def even(template):
    """Return a template whose background is the same all over the camera."""
    return template.with_background_error(0)


def maker(likelihood=None, **options):
    """Return a maker with an exact α, and by default the direction alone with an exact PSF."""
    return BasilMaker(likelihood or PSF, **{"alpha_error": 0, **options})
