"""An alert's map of probability, in any of the forms in which it is sent."""

import os
from pathlib import Path
from typing import TypeAlias

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy_healpix import HEALPix, level_to_nside, npix_to_nside, uniq_to_level_ipix
from gammapy.maps import HpxMap, Map, WcsMap, WcsNDMap

from ..utils.columns import find_column
from ..utils.files import read_fits
from ..utils.types import Array

AlertLike: TypeAlias = Map | Table | str | os.PathLike[str]

#: The deepest order of HEALPix, in which a cell of any other is a range of nested indices.
DEEPEST = 29
#: By a HEALPix header's COORDSYS.
OF_FRAME = dict.fromkeys(["C", "CEL", "EQU", "Q"], "icrs") | dict.fromkeys(["G", "GAL"], "galactic")


class Alert:
    """A map of probability, as cells of any size.

    Attributes
    ----------
    probability, areas : `~numpy.ndarray`
        Of each cell. The first sums to 1, and the second is in deg².
    """

    def __init__(self, values: Array, areas: Array, is_density: bool) -> None:
        values = np.nan_to_num(np.asarray(values, dtype=float), nan=0).ravel()
        self.areas = np.nan_to_num(np.broadcast_to(np.ravel(areas), values.shape))
        if values.min() < 0 or not 0 < values.sum() < np.inf:
            raise ValueError(
                "An alert must be a map of probability, but this one is negative, infinite or "
                "empty. If it is a likelihood scan of -2 ln L, give exp(-map / 2)."
            )
        probability = values * self.areas if is_density else values
        self.probability = probability / probability.sum()

    def _cell_at(self, places: SkyCoord) -> Array:
        """Return the cell of each of some ``places`` on the sky, or -1."""
        raise NotImplementedError

    def _centres(self, cells: Array) -> SkyCoord:
        raise NotImplementedError

    def density_at(self, places: SkyCoord, least_area: float = 0.0) -> Array:
        """Return the probability per deg² at ``places``, of the cells from a ``least_area``."""
        is_on_sky, cell = np.isfinite(places.data.lon), np.full(places.shape, -1)
        cell[is_on_sky] = self._cell_at(places[is_on_sky])
        is_read = (cell >= 0) & (self.areas[cell] >= least_area)
        return is_read * self.probability[cell] / np.maximum(self.areas[cell], 1e-300)

    def cells(self, is_wanted: Array) -> tuple[SkyCoord, Array]:
        """Return the centres and the probabilities of the wanted cells that matter at all."""
        cells = np.flatnonzero(is_wanted & (self.probability > 1e-10))
        return self._centres(cells), self.probability[cells]


class _OnPlane(Alert):
    def __init__(self, image: WcsMap) -> None:
        if image.data.size != np.prod(image.data.shape[-2:]):
            raise ValueError("An alert must be one image. Sum it with sum_over_axes.")
        self._geom = image.geom.to_image()
        is_density = image.unit.is_equivalent("sr-1")
        super().__init__(image.data, self._geom.solid_angle().to_value("deg2"), is_density)

    def _cell_at(self, places: SkyCoord) -> Array:
        column, row = self._geom.coord_to_idx(places)
        return np.where((column >= 0) & (row >= 0), row * self._geom.data_shape[1] + column, -1)

    def _centres(self, cells: Array) -> SkyCoord:
        return self._geom.wcs.pixel_to_world(*np.divmod(cells, self._geom.data_shape[1])[::-1])


class _OnSphere(Alert):
    """HEALPix cells of some orders, with their nested indices."""

    def __init__(
        self, order: Array, index: Array, values: Array, is_density: bool, frame: str
    ) -> None:
        self._deepest = HEALPix(level_to_nside(DEEPEST), "nested")
        size = np.int64(4) ** (DEEPEST - order)
        rising = np.argsort(index * size)
        self._starts, self._frame = (index * size)[rising], frame
        self._sizes = np.broadcast_to(size, index.shape)[rising]
        areas = self._sizes * self._deepest.pixel_area.to_value("deg2")
        super().__init__(np.ravel(values)[rising], areas, is_density)

    def _cell_at(self, places: SkyCoord) -> Array:
        own = places.transform_to(self._frame).spherical
        index = self._deepest.lonlat_to_healpix(own.lon, own.lat)
        cell = self._starts.searchsorted(index, "right") - 1
        return np.where(index < (self._starts + self._sizes)[cell], cell, -1)

    def _centres(self, cells: Array) -> SkyCoord:
        # The last place of a cell's first quarter lies at the cell's centre.
        middle = self._starts[cells] + np.maximum(self._sizes[cells] // 4 - 1, 0)
        return SkyCoord(*self._deepest.healpix_to_lonlat(middle), frame=self._frame)


def alert_of(within: AlertLike) -> Alert:
    """Return a map of probability, from any of the forms in which a user may give it."""
    if isinstance(within, str | os.PathLike):
        within = _read(Path(within))
    if isinstance(within, WcsMap):
        return _OnPlane(within)
    if isinstance(within, HpxMap):
        geom = within.geom.to_image()
        (index,), nside = geom.get_idx(), int(geom.nside.max())
        is_density = within.unit.is_equivalent("sr-1")
        return _of_one_order(nside, geom.nest, index.ravel(), within.data, is_density, geom.frame)
    if isinstance(within, Table):
        return _of_table(within)
    raise TypeError(
        "within must be a sky region, a map of probability, or an alert's HEALPix table or FITS "
        f"file; got {type(within).__name__}."
    )


def _read(path: Path) -> Table | WcsMap:
    hdulist = read_fits(path)
    hdu = next((each for each in hdulist if each.data is not None), None)
    if isinstance(hdu, fits.BinTableHDU):
        return Table.read(hdu, unit_parse_strict="silent")
    if hdu is None or "CTYPE1" not in hdu.header:
        raise ValueError(f"{path} holds no HEALPix table and no image with a WCS.")
    return WcsNDMap.from_hdulist(hdulist, hdu=hdulist.index(hdu))


def _of_table(table: Table) -> Alert:
    header, names = table.meta, [name.upper() for name in table.colnames]
    frame = OF_FRAME.get(str(header.get("COORDSYS", "C")).upper())
    if frame is None:
        raise ValueError(f"The alert's COORDSYS is {header['COORDSYS']}. Give it in C or in G.")

    def column(name: str) -> Array:
        return np.ravel(find_column(table.columns, name, "the alert"))

    if "UNIQ" in names:
        order, index = uniq_to_level_ipix(column("UNIQ").astype(np.int64))
        return _OnSphere(order, index, column("PROBDENSITY"), True, frame)
    ordering = str(header.get("ORDERING", "")).upper()
    if not ordering.startswith(("NEST", "RING")):
        raise ValueError(
            "The alert has no column UNIQ, and its header no ORDERING. Set that to NESTED or RING."
        )
    index_name = next((name for name in ("PIXEL", "PIX") if name in names), None)
    known = [name for name in ("PROB", "PROBABILITY", "PROBDENSITY") if name in names]
    name = next(iter(known or [x for x in names if x != index_name]))
    values = column(name)
    index = column(index_name) if index_name else np.arange(values.size)
    nside = header.get("NSIDE") or npix_to_nside(values.size)
    return _of_one_order(
        nside, ordering.startswith("NEST"), index, values, name == "PROBDENSITY", frame
    )


def _of_one_order(
    nside: int, is_nested: bool, index: Array, values: Array, is_density: bool, frame: str
) -> Alert:
    has_any = np.ravel(values) != 0
    index, values = index[has_any].astype(np.int64), np.ravel(values)[has_any]
    values = np.where(values < -1e30, 0, values)  # HEALPix's mark of an empty cell
    index = index if is_nested else HEALPix(nside).ring_to_nested(index)
    return _OnSphere(np.array(int(nside).bit_length() - 1), index, values, is_density, frame)
