"""The file of flux maps: Gammapy's images, and one table with all else."""

import io
from pathlib import Path

import numpy as np
from astropy.io import fits
from gammapy.data import GTI
from gammapy.estimators import FluxMaps
from gammapy.maps import Map
from gammapy.modeling.models import Models, SpectralModel

from ..estimators.io import spectrum_content, spectrum_of
from ..utils.files import MANIFEST, Content, atomic, pack, unpack, write_fits

KIND = "flux-maps"


def write_maps(
    maps: FluxMaps,
    data: dict[str, Map],
    search: Content | None,
    paths: tuple[Path, Path],
    sed_type: str | None,
    overwrite: bool,
    checksum: bool,
) -> None:
    """Write some ``maps``, their ``data`` and their ``search`` to the first of two ``paths``.

    The second gets the spectrum, for Gammapy.
    """
    hdulist = maps.to_hdulist(sed_type)
    hdulist[0].header["MODEL"] = paths[1].as_posix().encode("ascii", "replace").decode()
    stored = {hdu.name.lower() for hdu in hdulist}
    content = {
        "further": {name: each.data for name, each in data.items() if name not in stored},
        "names": list(data),
        "spectrum": spectrum_content(maps.reference_spectral_model, maps.energy_axis),
        "meta": maps.meta,
        "search": search,
    }
    # Gammapy would take any further image for a map, so ours go into a table, as a file of its own.
    inner, buffer = pack(fits.HDUList([fits.PrimaryHDU()]), KIND, content), io.BytesIO()
    inner.writeto(buffer)
    column = fits.Column("FILE", "B", array=np.frombuffer(buffer.getvalue(), np.uint8))
    hdulist.append(fits.BinTableHDU.from_columns([column], name=MANIFEST))
    hdulist[0].header.extend(inner[0].header["BASIL*"])
    with atomic(paths[1], overwrite) as temporary:
        temporary.write_text(Models([maps.reference_model]).to_yaml(), encoding="utf-8")
        write_fits(hdulist, paths[0], overwrite, checksum)


def read_maps(
    hdulist: fits.HDUList, source: object
) -> tuple[dict[str, Map], SpectralModel, Content, GTI | None, Content | None]:
    """Return the maps, the spectrum, the meta, the GTI and the search that `write_maps` stored."""
    inner = hdulist
    if hdulist[0].header.get("BASILFMT") == KIND and MANIFEST in hdulist:
        inner = fits.HDUList.fromstring(hdulist[MANIFEST].data["FILE"].tobytes())
    content = unpack(inner, KIND, source, "Read it with FluxMaps.read.")
    images = [hdu.name for hdu in hdulist if hdu.is_image and hdu.data is not None]
    geom, data = Map.from_hdulist(hdulist, hdu=images[0], hdu_bands=f"{images[0]}_BANDS").geom, {}
    for name in content["names"]:
        values = content["further"][name] if name in content["further"] else hdulist[name].data
        data[name] = Map.from_geom(geom, data=np.array(values, dtype=float))
    gti = GTI.from_table_hdu(hdulist["GTI"]) if "GTI" in hdulist else None
    return data, spectrum_of(content["spectrum"]), content["meta"], gti, content["search"]
