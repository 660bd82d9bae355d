"""The estimator of limits on dark matter."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import astropy.units as u
import numpy as np
from gammapy.estimators import Estimator
from gammapy.utils.parallel import ParallelMixin

from ..engine.model import Model
from ..forward.build import WIDEST_IN_FITS, build
from ..forward.cells import Cells
from ..forward.expected import Expected
from ..forward.layout import Layout
from ..forward.sources import Source
from ..utils.limits import check_limit
from ..utils.parallel import check_backend, run_tasks
from ..utils.random import generator
from ..utils.types import Seed
from .empty import EmptyFields
from .inputs import observed_times, prepared
from .limits import DarkMatterLimits, warn_of_limits
from .measure import Exposure
from .parts import Part, Settings, check_parts, checked_masses
from .scans import Scans
from .spectra import PROCESSES, Channel, Spectra, name_of_channel
from .target import DarkMatterTarget, name_of, share_of_halo

#: With fewer simulations, none is expected beyond the 95% band.
LEAST_SIMULATIONS = 40
#: None stands for a mass that gives no event.
SourcesByMass: TypeAlias = Sequence[Sequence[Source] | None]


class DarkMatterEstimator(Estimator, ParallelMixin):
    """Limits on dark matter against its mass, from one or more `DarkMatterTarget`.

    The events are weighed as in a fit of each dataset, with the background integrated out.

    Parameters
    ----------
    masses : `~astropy.units.Quantity`
        The particle's masses, as energies.
    channel : str, `~gammapy.astro.darkmatter.PrimaryFlux` or callable, optional
        The name of one of Gammapy's, which reads ``$GAMMAPY_DATA``, or "line" for two photons. Or
        Gammapy's spectrum itself, whose mass is not used. Or a function that takes the mass, and
        returns the photons per energy of one annihilation or decay as a function of the energy.
        That is cut at the mass, or at half of it for a decay.
    process : {"annihilation", "decay"}, optional
        The first gives upper limits on ⟨σv⟩ of a particle that is its own antiparticle, and the
        second gives lower limits on the lifetime.
    method : {"likelihood-ratio", "posterior"}, optional
        By default the limit lies where -2 ln L has risen by 2.71 from its minimum at a rate ≥ 0,
        with each J profiled. It is raised where there is next to no background, and never excludes
        fewer than three events. The posterior has a flat prior on the rate, with each J integrated
        out, and gives far weaker limits if J is uncertain.
    level : float, optional
        The limit's one-sided probability.
    n_simulations : int, optional
        If above 0, the expected limits come from so many simulated empty fields, which also give
        the global significance. By default they come from the expected events.
    random_state : int or `~numpy.random.Generator`, optional
        The simulations' seed.
    n_jobs : int, optional
        The number of worker processes.
    parallel_backend : {"multiprocessing", "ray"}, optional
        Ray needs this package's ``ray`` extra.

    Examples
    --------
    >>> from gammapy_basil import DarkMatterTarget
    >>> from gammapy_basil.simulation.examples import planned_dataset
    >>> target = DarkMatterTarget(planned_dataset(), log10_factor=19, log10_factor_error=0.3)
    >>> limits = DarkMatterEstimator([0.5, 1] * u.TeV, channel="line").run([target])
    >>> limits.to_table()["expected"].shape  # five quantiles for each mass
    (2, 5)
    """

    tag = "DarkMatterEstimator"

    def __init__(
        self,
        masses: u.Quantity,
        channel: Channel = "b",
        *,
        process: str = "annihilation",
        method: str = "likelihood-ratio",
        level: float = 0.95,
        n_simulations: int = 0,
        random_state: Seed = "random-seed",
        n_jobs: int | None = None,
        parallel_backend: str | None = None,
    ) -> None:
        check_backend(parallel_backend)
        self.masses, self.channel, self.process = masses, channel, process
        self.method, self.level = method, level
        self.n_simulations, self.random_state = n_simulations, random_state
        self.n_jobs, self.parallel_backend = n_jobs, parallel_backend
        self._settings()

    def _settings(self) -> Settings:
        """Check the settings, which may have changed since the estimator was made."""
        name, number = name_of_channel(self.channel), self.n_simulations
        if not isinstance(number, int | np.integer) or (number and number < LEAST_SIMULATIONS):
            raise ValueError(
                f"n_simulations must be 0, or a whole number from {LEAST_SIMULATIONS} up, without "
                f"which there is no 95% band; got {number!r}."
            )
        masses = checked_masses(self.masses)
        check_limit("masses × simulations", masses.size * max(number, 1), "Use fewer of either.")
        return Settings(masses, name, self.process, self.method, self.level).checked()

    def run(self, targets: DarkMatterTarget | Iterable[DarkMatterTarget]) -> DarkMatterLimits:
        """Scan the masses.

        Parameters
        ----------
        targets : `DarkMatterTarget` or list of them
            They are not changed. No run may be in two of them.

        Returns
        -------
        `DarkMatterLimits`
        """
        settings = self._settings()
        parts, exposures, sources = [], [], []
        spectra = Spectra(self.channel, PROCESSES[self.process])
        for name, target in _named(targets):
            whole_factor = 10**target.log10_factor / share_of_halo(target)
            for datasets in prepared(target, name):
                exposure = Exposure(datasets)
                if self.n_simulations and exposure.others:
                    raise ValueError(
                        f"The On region of {name} holds a known source, which the simulations do "
                        "not draw. Leave n_simulations at 0, or choose a region without it."
                    )
                factor = target.log10_factor, target.log10_factor_error
                shape = "a point" if target.halo is None else type(target.halo).__name__
                made = exposure.provenance | {
                    "halo": shape,
                    "factor_within": str(target.factor_within),
                }
                own = [exposure.sources_at(spectra, x, whole_factor) for x in settings.masses]
                events = np.array(list(map(exposure.events, own))) / spectra.process.usual_rate
                parts.append(Part(name, *factor, list(observed_times(datasets)), made, events))
                exposures.append(exposure)
                sources.append(own)
        check_parts(parts)
        if all(own is None for each in sources for own in each):
            raise ValueError(
                "No mass gives any photon within the safe energy range of any target. Check the "
                "masses and their unit, and the datasets' masks and exposure."
            )

        rng = generator(self.random_state)
        each = zip(parts, exposures, sources, strict=True)
        result = DarkMatterLimits(settings, [self._scanned(*own, rng) for own in each])
        warn_of_limits(result)
        return result

    def _scanned(
        self,
        part: Part,
        exposure: Exposure,
        masses: SourcesByMass,
        rng: np.random.Generator,
    ) -> Part:
        """Return a ``part`` with its ``exposure``'s scans, for the sources of all ``masses``."""
        unit, number = PROCESSES[self.process].usual_rate, self.n_simulations
        if not exposure.runs:
            flat = Scans.stack([Scans.of(None)] * len(masses))
            simulated = Scans.stack([flat] * number, axis=1) if number else None
            return part._replace(observed=flat, expected=flat, simulated=simulated)

        model, layout = build(exposure.cells, exposure.sources, WIDEST_IN_FITS)
        if not exposure.is_forecast:
            observed = _scans(model, layout, masses, unit)
            exposure.warn_of_data(part.target, masses[observed.stat.min(axis=1).argmin()])
            part = part._replace(observed=observed)
        # Each free neighbour has the flux that fits best without dark matter: a start is a guess.
        expected = Expected(layout)
        signal = expected.layout.signals(exposure.sources)[0]
        amplitudes = np.ones(len(signal.events))
        if not exposure.is_forecast and any(source.free for source in exposure.sources):
            amplitudes = model.amplitudes(model.best_fit(0.0))
        empty = expected.model([signal], amplitudes[1:] @ signal.events[1:])
        part = part._replace(expected=_scans(empty, expected.layout, masses, unit))
        if not number:
            return part

        # Results that are combined later must be independent, even if they had one seed.
        seed = [int(rng.integers(2**63)), _checksum(part, exposure.cells)]
        fields = EmptyFields(exposure.cells, layout)
        tasks = [(fields, [*seed, i], exposure.sources, masses, unit) for i in range(number)]
        workers = self.n_jobs, self.parallel_backend
        scans = run_tasks(_simulate, tasks, *workers, f"Empty fields of {part.target}")
        return part._replace(simulated=Scans.stack(scans, axis=1))


def _named(
    targets: DarkMatterTarget | Iterable[DarkMatterTarget],
) -> Iterator[tuple[str, DarkMatterTarget]]:
    """Yield each target with its name. Unnamed ones at one place are one, unless factors differ."""
    targets = list(targets) if isinstance(targets, Iterable) else [targets]
    if not targets or not all(isinstance(each, DarkMatterTarget) for each in targets):
        raise TypeError(
            "run takes one or more targets, such as [DarkMatterTarget(datasets, log10_factor=19)]."
        )
    keys = [(name_of(each), each.log10_factor, each.log10_factor_error) for each in targets]
    for key, target in zip(keys, targets, strict=True):
        alike = list(dict.fromkeys(other for other in keys if other[0] == key[0]))
        is_unclear = target.name is None and len(alike) > 1
        yield f"{key[0]} ({alike.index(key) + 1})" if is_unclear else key[0], target


def _checksum(part: Part, cells: Cells) -> int:
    return zlib.crc32(repr((part.target, part.times)).encode() + cells.n_off.tobytes())


def _scans(model: Model, layout: Layout, masses: SourcesByMass, unit: float) -> Scans:
    """Return a scan of a ``model`` for each mass, whose sources stand for the rate ``unit``."""
    curves = (model.with_signals(layout.signals(own)).curve() if own else None for own in masses)
    return Scans.stack([Scans.of(curve, unit) for curve in curves])


def _simulate(
    fields: EmptyFields,
    seed: list[int],
    reference: Sequence[Source],
    masses: SourcesByMass,
    unit: float,
) -> Scans:
    cells = fields.draw(np.random.default_rng(seed))
    return _scans(*build(cells, reference, WIDEST_IN_FITS), masses, unit)
