"""FITS files that are written whole or not at all, and that carry a format and its version."""

import json
import os
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning

#: The newest version of each format. docs/formats.md describes them.
VERSIONS = {"dataset": 8, "flux-points": 3, "template": 2, "dark-matter-limits": 2, "flux-maps": 1}
MANIFEST = "BASIL"
#: What a file holds: nested JSON values, arrays and tables, under the keys of docs/formats.md.
Content: TypeAlias = dict[str, Any]


def versions() -> dict[str, str]:
    """Return those of this package and of Gammapy, for a result's record."""
    return {name: version(name) for name in ("gammapy-basil", "gammapy")}


def expand(filename: str | os.PathLike[str]) -> Path:
    """Return a path with its variables expanded, as Gammapy does."""
    if filename is None:
        raise ValueError("The filename is not defined.")
    return Path(os.path.expandvars(filename)).expanduser()


@contextmanager
def atomic(filename: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path, which replaces ``filename`` if nothing goes wrong."""
    path = expand(filename)
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists already. Pass overwrite=True to replace it.")
    path.parent.mkdir(parents=True, exist_ok=True)
    # The suffixes tell astropy the format and the compression.
    temporary = path.with_name(f".{uuid.uuid4().hex}{''.join(path.suffixes[-2:])}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def pack(hdulist: fits.HDUList, kind: str, content: Content) -> fits.HDUList:
    """Append nested content as JSON, with each array or table in an extension of its own."""

    def encode(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray):
            if value.size <= 64 or value.dtype.kind not in "fi":
                return {"$values": value.tolist(), "dtype": value.dtype.str, "shape": value.shape}
            value = fits.ImageHDU(value)
        if not isinstance(value, fits.ImageHDU | fits.BinTableHDU):
            raise TypeError(f"A {type(value).__name__} cannot be stored in a FITS file: {value!r}.")
        value.name = f"{MANIFEST}_{len(hdulist)}"
        hdulist.append(value)
        return {"$hdu": len(hdulist) - 1}

    text = json.dumps(content, default=encode)
    hdulist.append(fits.ImageHDU(np.frombuffer(text.encode("ascii"), np.uint8), name=MANIFEST))
    hdulist[0].header["BASILFMT"] = (kind, "gammapy-basil file format")
    hdulist[0].header["BASILVER"] = (VERSIONS[kind], "version of that format")
    return hdulist


def unpack(hdulist: fits.HDUList, kind: str, source: object, other_reader: str = "") -> Content:
    """Return what `pack` stored. Tables come back as their extensions."""
    header = hdulist[0].header
    found = header.get("BASILFMT")
    if found != kind:
        cure = f"It is a {found} file." if found else other_reader
        raise ValueError(f"{source} is not a gammapy-basil {kind} file. {cure}".strip())
    number = header.get("BASILVER")
    if not isinstance(number, int) or number > VERSIONS[kind]:
        raise ValueError(
            f"{source} has version {number} of the {kind} format, newer than the "
            f"{VERSIONS[kind]} that this release reads. Upgrade gammapy-basil."
        )

    def decode(value: Content) -> object:
        if "$values" in value:
            return np.array(value["$values"], value["dtype"]).reshape(value["shape"])
        if "$hdu" not in value:
            return value
        hdu = by_name[f"{MANIFEST}_{value['$hdu']}"]
        if isinstance(hdu, fits.BinTableHDU):
            return hdu
        return hdu.data.astype(hdu.data.dtype.newbyteorder("="))

    by_name = {hdu.name: hdu for hdu in hdulist}
    try:
        return json.loads(by_name[MANIFEST].data.tobytes(), object_hook=decode)
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(source, error) from error


def _damaged(source: object, error: object) -> OSError:
    return OSError(f"{source} is truncated, damaged or not FITS ({error}). Copy or write it again.")


def write_fits(
    hdulist: fits.HDUList, filename: str | os.PathLike[str], overwrite: bool, checksum: bool
) -> None:
    """Write a file atomically."""
    with atomic(filename, overwrite) as temporary:
        hdulist.writeto(temporary, checksum=checksum)


def read_fits(filename: str | os.PathLike[str], checksum: bool = False) -> fits.HDUList:
    """Load a whole file, and raise where astropy would only warn of damage."""
    path = expand(filename)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("error", "(?s).*(truncated|verification failed|validating header)")
        try:
            with fits.open(file, memmap=False, lazy_load_hdus=False, checksum=checksum) as hdulist:
                for hdu in hdulist:
                    _ = hdu.data
                return hdulist
        except (OSError, EOFError, ValueError, TypeError, AstropyUserWarning) as error:
            raise _damaged(path, error) from error
