"""A disc in pixels of one area, nearly square: rings of one width, each cut into sectors.

A place on the disc is t, its squared distance from the centre over the squared radius, and a
position angle in deg. The pixels are counted outwards, so that their number rises with t.
"""

import numpy as np

from ..utils.types import Array, Values

#: In a region of 0.3 deg a pixel is then 0.0125 deg wide, which widens a PSF with σ = 0.04 deg by
#: 0.4%. That costs precision alone, since densities are integrated over each pixel.
N_RINGS = 24
#: The first ring has this many sectors, and each further one twice this many more.
FIRST_SECTORS = 3
N_PIXELS = FIRST_SECTORS * N_RINGS**2
#: The share of the disc that comes before each pixel.
PIXEL_EDGES = np.linspace(0, 1, N_PIXELS + 1)
PIXELS = np.arange(N_PIXELS)
RING = np.sqrt(PIXELS // FIRST_SECTORS).astype(int)


def pixel_of(t: Array, angle: Array) -> Array:
    """Return the pixel of each place, given as ``t`` and ``angle``. Beyond the rim it is the last.

    Examples
    --------
    >>> pixel_of(np.array([0.0, 0.0, 1.0]), np.array([10.0, -10.0, -1e-3])).tolist()
    [0, 2, 1727]
    """
    ring = np.minimum(N_RINGS * np.sqrt(t), N_RINGS - 1).astype(np.intp)
    n_sectors = FIRST_SECTORS * (2 * ring + 1)
    sector = np.floor(angle / 360 * n_sectors).astype(np.intp) % n_sectors
    return FIRST_SECTORS * ring**2 + sector


def place_in(pixel: Array, outwards: Values, around: Values) -> tuple[Array, Array]:
    """Return t and the angle within a ``pixel``.

    ``outwards`` and ``around`` run from 0 to 1 across it, and are even in its area.
    """
    ring = RING[pixel]
    sector = pixel - FIRST_SECTORS * ring**2
    t = (ring**2 + outwards * (2 * ring + 1)) / N_RINGS**2
    return t, 360 * (sector + around) / (FIRST_SECTORS * (2 * ring + 1))


def east_north(t: Array, angle: Array) -> Array:
    """Return places, given as ``t`` and ``angle``, in units of the radius and as (2, ...)."""
    return np.sqrt(t) * np.array([np.sin(np.radians(angle)), np.cos(np.radians(angle))])


#: Each pixel's centre, as (east and north, pixel).
CENTRES = east_north(*place_in(PIXELS, 0.5, 0.5))
