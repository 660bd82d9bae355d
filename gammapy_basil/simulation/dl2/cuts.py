"""The analyst's quality cuts: ranges, or lstchain's config file."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from ...utils.files import Content, expand
from ...utils.text import read_text, read_yaml
from ...utils.types import Array

Ranges: TypeAlias = Mapping[str, Sequence[float]]

#: What lstchain 0.12 applies where its config file is silent. The type 32 is a shower's trigger.
LSTCHAIN_FILTERS = {
    "r": (0, 1),
    "wl": (0.01, 1),
    "leakage_intensity_width_2": (0, 1),
    "event_type": (32, 32),
}
LSTCHAIN_FINITE, LSTCHAIN_TELESCOPES = ("intensity", "length", "width"), (1,)
TELESCOPE = "tel_id"


class QualityCuts(NamedTuple):
    """Cuts on a file's own columns, in its own units."""

    #: Both ends pass.
    ranges: dict[str, tuple[float, float]]
    #: Columns that must be finite, if the file has them.
    finite: Sequence[str] = ()
    telescopes: Sequence[int] | None = None

    def names(self, available: Sequence[str]) -> list[str]:
        """Return the columns that are cut on."""
        finite = [name for name in self.finite if name in available]
        return [*self.ranges, *finite, *([] if self.telescopes is None else [TELESCOPE])]

    def __str__(self) -> str:
        return ", ".join(
            f"{low:g} <= {name} <= {high:g}" for name, (low, high) in self.ranges.items()
        )

    def passes(self, chunk: Mapping[str, Array], size: int) -> Array:
        """Return which of so many events pass."""
        result = np.ones(size, dtype=bool)
        for name, (low, high) in self.ranges.items():
            result &= (chunk[name] >= low) & (chunk[name] <= high)
        for name in (name for name in self.finite if name in chunk):
            result &= np.isfinite(chunk[name])
        if self.telescopes is not None:
            result &= np.isin(chunk[TELESCOPE], self.telescopes)
        return result


def quality_cuts(cuts: Ranges | str | os.PathLike[str] | None) -> QualityCuts:
    """Return the argument ``cuts`` of `read_simulation`, checked."""
    if cuts is None or isinstance(cuts, Mapping):
        return QualityCuts(_ranges(cuts or {}))
    if not isinstance(cuts, str | os.PathLike):
        raise TypeError(f"cuts must be a dict of ranges or lstchain's config file; got {cuts!r}.")
    path = expand(cuts)
    try:
        return _of_lstchain(_read_config(path))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _read_config(path: Path) -> Content:
    if path.suffix.lower() in (".yaml", ".yml"):
        return read_yaml(path)
    try:
        content = json.loads(read_text(path).replace("\xa0", " "))
    except (json.JSONDecodeError, RecursionError) as error:
        cure = "It takes no comments or trailing commas, and spells infinity as Infinity."
        raise ValueError(f"not valid JSON ({error}). {cure}") from error
    return content if isinstance(content, dict) else {}


def _of_lstchain(config: Content) -> QualityCuts:
    """Return what ``lstchain_create_irf_files`` would apply before its gammaness cut."""
    if not any(key in config for key in ("EventSelector", "DL3Cuts", "DataBinning")):
        raise ValueError(
            "it has no EventSelector. Give the config file that lstchain_create_irf_files and "
            "lstchain_create_dl3_file were run with, not that of an earlier step."
        )
    elsewhere = {key: value for key, value in config.items() if key != "EventSelector"}
    if '"filters":' in json.dumps(elsewhere, default=str):
        raise ValueError("its filters must stand under EventSelector, at the top level. Move them.")
    selector, later = config.get("EventSelector", {}), config.get("DL3Cuts", {})
    if not (isinstance(selector, dict) and isinstance(later, dict)):
        raise ValueError("EventSelector and DL3Cuts must hold 'key: value' settings.")
    if unknown := set(selector) - {"filters", "finite_params"}:
        raise ValueError(f"EventSelector has no key {min(unknown)}. Put the cuts under 'filters'.")
    finite = selector.get("finite_params", LSTCHAIN_FINITE)
    telescopes = later.get("allowed_tels", LSTCHAIN_TELESCOPES)
    if not (isinstance(finite, list | tuple) and isinstance(telescopes, list | tuple)):
        raise ValueError("finite_params and allowed_tels must be lists.")
    return QualityCuts(_ranges(selector.get("filters", LSTCHAIN_FILTERS)), finite, telescopes)


def _ranges(given: Ranges) -> dict[str, tuple[float, float]]:
    if not isinstance(given, Mapping):
        raise ValueError("The filters must be given as 'column: [low, high]'.")
    ranges = {}
    for name, ends in given.items():
        try:
            low, high = map(float, () if isinstance(ends, str) else ends)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low <= high:
            raise ValueError(
                f"The cut on {name} must be two plain numbers, low and high, in the file's unit, "
                f"such as (50, inf); got {ends!r}."
            )
        ranges[name] = low, high
    return ranges
