"""The result of a search for dark matter."""

import os
from collections.abc import Iterable, Sequence
from typing import Self

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from matplotlib.axes import Axes
from scipy.special import ndtri

from ..estimators.provenance import PROVENANCE, merged
from ..utils.files import pack, read_fits, unpack, write_fits
from ..utils.messages import listed, warn
from ..utils.types import Values
from ..visualization.limits import legend_on_top, plot_limits
from . import glike
from .combination import AT_ODDS, FAR_BELOW, NO_PHOTONS, QUANTILES, AtMass, at_mass, n_simulations
from .few_events import events_of
from .parts import Part, Settings, check_parts
from .spectra import PROCESSES
from .target import check_factor

FORMAT = "dark-matter-limits"
#: What a channel is called that is a lambda, or any other object without a name.
UNNAMED = "<lambda>", "own"
#: The notes that are warned of, and what to do about each.
CURES = {
    NO_PHOTONS: "It is NaN in the table.",
    FAR_BELOW: "Check alpha, and the Off regions for sources.",
    AT_ODDS: "Look at each alone: one may hold another source.",
}


class DarkMatterLimits:
    """Limits against the mass, with the likelihood scans that they come from.

    Get them from `DarkMatterEstimator`, `read`, `read_glike` or `combine`.
    """

    def __init__(self, settings: Settings, parts: Sequence[Part]) -> None:
        self._settings, self._parts = settings, list(parts)
        self._results: dict[tuple[str | None, bool], list[AtMass]] = {}

    def __repr__(self) -> str:
        return (
            f"<DarkMatterLimits of {listed(self.targets)}: {self.masses.size} masses, "
            f"{self._title()}, {self._convention()}>"
        )

    @property
    def masses(self) -> u.Quantity:
        """The particle's masses, in TeV."""
        return self._settings.masses * u.TeV

    @property
    def targets(self) -> list[str]:
        """The targets' names."""
        return list(dict.fromkeys(part.target for part in self._parts))

    @property
    def global_significance(self) -> float:
        """The highest ``sqrt_ts`` as a significance that allows for all masses tried.

        It is from the simulations, so n of them can show a p-value of 1 / (n + 1) at the least.
        """
        results, number = self._at_masses(None), n_simulations(self._parts)
        observed = [each.sqrt_ts for each in results if not np.isnan(each.sqrt_ts)]
        if not (number and observed):
            raise ValueError(
                "A global significance needs observed events, and simulations of every target. "
                "Set n_simulations in DarkMatterEstimator."
            )
        highest = np.max([each.simulated_sqrt_ts for each in results], axis=0)
        beyond = int(np.sum(highest >= max(observed)))
        if not beyond:
            warn(
                f"None of the {number} simulations is as significant as the data, so the global "
                "significance is a lower bound. Raise n_simulations."
            )
        return max(float(-ndtri((beyond + 1) / (number + 1))), 0.0)

    def _parts_of(self, target: str | None) -> list[Part]:
        if target is not None and target not in self.targets:
            raise ValueError(f"There is no target {target!r}, only {listed(self.targets)}.")
        return [part for part in self._parts if target in (None, part.target)]

    def _at_masses(self, target: str | None, with_bands: bool = True) -> list[AtMass]:
        if (key := (target, with_bands)) not in self._results:
            parts, indices = self._parts_of(target), range(self.masses.size)
            self._results[key] = [at_mass(parts, self._settings, i, with_bands) for i in indices]
        return self._results[key]

    def _shown(self, rate: Sequence[Values]) -> u.Quantity:
        """Return limits on the rate as they are quoted: ⟨σv⟩, or a lifetime."""
        if self._settings.process == "decay":
            return u.s / np.array(rate)
        return np.array(rate) * u.Unit("cm3 s-1")

    def _title(self) -> str:
        return f"{self._settings.process}, {self._settings.channel}"

    def _convention(self) -> str:
        _, _, process, method, level = self._settings
        side, factor = ("lower", "D") if process == "decay" else ("upper", "J")
        if method == "posterior":
            return f"{100 * level:g}% credible {side} limit, flat prior, {factor} integrated out"
        return f"{100 * level:g}% likelihood-ratio {side} limit, {factor} profiled"

    def to_table(self, target: str | None = None) -> Table:
        """Return a row for each mass.

        Parameters
        ----------
        target : str, optional
            One of `targets`, in place of all together.

        Returns
        -------
        `~astropy.table.Table`
            ``mass`` is in TeV. ``limit`` is on ⟨σv⟩ in cm³ s⁻¹, or on the lifetime in s, and
            ``sqrt_ts`` is the local significance. ``expected`` has five rising quantiles of the
            limit without a signal: the median in the middle, and the ends of the 68% and 95%
            bands. ``note`` says why a value is NaN or doubtful. ``meta`` has the convention,
            and says how the result was made.
        """
        limit, sqrt_ts, expected, notes, _ = zip(*self._at_masses(target), strict=True)
        _, channel, process, method, level = self._settings
        factors = {part.target: list(part[1:3]) for part in self._parts_of(target)}
        columns = {
            "mass": self.masses,
            "limit": self._shown(limit),
            "sqrt_ts": sqrt_ts,
            "expected": np.sort(self._shown(expected), axis=1),
            "note": [" ".join(each) for each in notes],
        }
        meta = {
            "convention": self._convention(),
            **{"channel": channel, "process": process, "method": method, "level": level},
            "quantiles": QUANTILES.tolist(),
            "n_simulations": n_simulations(self._parts_of(target)),
            "log10_factors": factors,
            PROVENANCE: merged([part.provenance for part in self._parts_of(target)]),
        }
        table = Table(columns, meta=meta)
        for name, spec in (
            ("mass", ".4g"),
            ("limit", ".3g"),
            ("sqrt_ts", ".2f"),
            ("expected", ".3g"),
        ):
            table[name].format = spec
        return table

    def plot(self, ax: Axes | None = None, *, single_targets: bool = True) -> Axes:
        """Plot the observed limit, the expected bands and the thermal cross-section.

        Parameters
        ----------
        ax : `~matplotlib.axes.Axes`, optional
            Where to draw.
        single_targets : bool, optional
            Whether to add each target's own observed limit, if there are several.

        Returns
        -------
        `~matplotlib.axes.Axes`
        """
        table, is_decay = self.to_table(), self._settings.process == "decay"
        names = self.targets if single_targets and len(self.targets) > 1 else []
        singles = {
            name: self._shown([each.limit for each in self._at_masses(name, False)]).value
            for name in names
        }
        mass, limit, expected = (table[key].data for key in ("mass", "limit", "expected"))
        ax = plot_limits(ax, mass, limit, expected, singles)
        if not is_decay:
            thermal = PROCESSES["annihilation"].usual_rate
            ax.axhline(thermal, color="0.4", ls=":", label="Thermal relic")
        ax.set_ylabel("Lifetime [s]" if is_decay else r"$\langle\sigma v\rangle$ [cm$^3$ s$^{-1}$]")
        title = f"{self._title()}\n{self._convention()}"
        ax.set_title(title[0].upper() + title[1:], loc="left", size="medium", parse_math=False)
        legend_on_top(ax)
        return ax

    @classmethod
    def combine(cls, results: Iterable["DarkMatterLimits"]) -> Self:
        """Return the limits of several results together. No events are needed.

        Parameters
        ----------
        results : list of `DarkMatterLimits`
            For the same masses, channel and process, and without a common run. The method, the
            level and the masses' order are the first one's. Targets with one name share their
            factor and its error.

        Returns
        -------
        `DarkMatterLimits`
        """
        results = list(results)
        if not results or not all(isinstance(each, cls) for each in results):
            raise TypeError("combine takes a list of DarkMatterLimits. Open files with read first.")
        first, *others = (each._settings for each in results)  # noqa: SLF001
        for other in others:
            if other[1:3] != first[1:3]:
                raise ValueError(
                    f"One result is for {first.process} into {first.channel!r}, and another for "
                    f"{other.process} into {other.channel!r}. Combine like with like."
                )
            if other.channel in UNNAMED:
                raise ValueError(
                    "These results' spectra have no names, so they may differ. Give the channel as "
                    "a function that is made with def."
                )
            ours, theirs = np.sort(first.masses), np.sort(other.masses)
            if ours.shape != theirs.shape or not np.allclose(theirs, ours, rtol=1e-4, atol=0):
                raise ValueError(
                    "The results are for different masses. Run DarkMatterEstimator(other.masses) "
                    "with those of the result that you cannot make anew."
                )
        rank = first.masses.argsort().argsort()
        parts = [
            part.reordered(each.masses.argsort()[rank])
            for each in results
            for part in each._parts  # noqa: SLF001
        ]
        check_parts(parts)
        if not n_simulations(parts) and any(part.simulated is not None for part in parts):
            warn("Not all of the results have simulations, so the combination uses none.")
        combined = cls(first, parts)
        if any((each.method, each.level) != (first.method, first.level) for each in others):
            warn(f"The results' conventions differ. Theirs together is a {combined._convention()}.")
        warn_of_limits(combined)
        return combined

    def write(
        self, filename: str | os.PathLike[str], overwrite: bool = False, checksum: bool = False
    ) -> None:
        """Write a FITS file with the table, and each target's likelihood scans.

        Parameters
        ----------
        filename : str or `~pathlib.Path`
            The file.
        overwrite : bool, optional
            Whether an existing file may be replaced.
        checksum : bool, optional
            Whether to add FITS checksums.
        """
        table = self.to_table()
        table.meta = {"LIMIT": self._convention()}
        hdulist = fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(table, name="LIMITS")])
        parts = [part.content() for part in self._parts]
        content = {**self._settings._asdict(), "parts": parts}
        write_fits(pack(hdulist, FORMAT, content), filename, overwrite, checksum)

    @classmethod
    def read(cls, filename: str | os.PathLike[str], checksum: bool = False) -> Self:
        """Read a file made by `write`.

        Parameters
        ----------
        filename : str or `~pathlib.Path`
            The file.
        checksum : bool, optional
            Whether to verify its FITS checksums.

        Returns
        -------
        `DarkMatterLimits`
        """
        content = unpack(read_fits(filename, checksum), FORMAT, filename)
        settings = Settings(*(content[name] for name in Settings._fields))
        size = settings.masses.size
        return cls(settings, [Part.from_content(each, size) for each in content["parts"]])

    def write_glike(
        self, filename: str | os.PathLike[str], target: str | None = None, overwrite: bool = False
    ) -> None:
        """Write one target's observed scans as the text that gLike's GloryDuckTables2019Lkl reads.

        They are at the stated factor, without its error, which a combination applies once for all
        instruments. Give gLike that same ``logJ``. A decay's table is against 1 / lifetime in s⁻¹.

        Parameters
        ----------
        filename : str or `~pathlib.Path`
            The file.
        target : str, optional
            One of `targets`. It is needed if there are several.
        overwrite : bool, optional
            Whether an existing file may be replaced.
        """
        if target is None and len(self.targets) > 1:
            raise ValueError(f"A gLike table holds one target. Name one of {listed(self.targets)}.")
        glike.write(filename, self._settings.masses, self._parts_of(target), overwrite)

    @classmethod
    def read_glike(
        cls,
        filename: str | os.PathLike[str],
        name: str,
        log10_factor_error: float,
        channel: str,
        process: str = "annihilation",
    ) -> Self:
        """Read such a table. It has the masses and the factor, and you give what it lacks.

        Parameters
        ----------
        filename : str or `~pathlib.Path`
            The file.
        name : str
            The target's. In `combine`, targets with one name share their factor.
        log10_factor_error : float
            The factor's error in dex, or 0 if the table's likelihood includes it.
        channel, process : str
            As in `DarkMatterEstimator`.

        Returns
        -------
        `DarkMatterLimits`
            With 95% likelihood-ratio limits, and no expected ones.
        """
        log10_factor, masses, scans = glike.read(filename)
        settings = Settings(masses, channel, process, "likelihood-ratio", 0.95).checked()
        # The table has no runs. Its numbers stand for them, so that it cannot count twice.
        times = [(glike.label(scans), 0.0, 1.0)]
        factor = check_factor(log10_factor, log10_factor_error)
        return cls(settings, [Part(name, *factor, times, {}, events_of(scans, masses.size), scans)])


def warn_of_limits(result: DarkMatterLimits) -> None:
    """Warn of each of `CURES` that a ``result`` has a note of."""
    table = result.to_table()
    for note, cure in CURES.items():
        if masses := [f"{row['mass']:.3g}" for row in table if note in row["note"]]:
            warn(f"{note} {cure} This is at the masses in TeV: {listed(masses, 6)}.")
