"""The estimator of sky maps."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.data import Observation
from gammapy.makers import SafeMaskMaker
from gammapy.maps import MapAxis, WcsGeom
from gammapy.modeling.models import PowerLawSpectralModel, SkyModel, SpatialModel, SpectralModel

from ..estimators.estimate import probability_within
from ..forward.run import USUAL_ALPHA_ERROR
from ..likelihoods.given import is_theta2
from ..likelihoods.psf import USUAL_SCALE_ERROR, PSFLikelihood
from ..likelihoods.template import TemplateLikelihood
from ..makers.field import USUAL_OFFSET
from ..makers.field_checks import FALSE_ALARM
from ..utils.files import Content, versions
from ..utils.limits import check_alpha_error, check_limit
from ..utils.messages import listed, warn
from ..utils.parallel import Backend, check_backend, run_tasks
from ..utils.sky import angles_of, icrs_of, on_plane, unit_vectors
from ..utils.times import to_gti, union
from ..utils.types import Array
from .background import Background, fit_background
from .camera import Camera, Settings, read_camera
from .kernel import Kernel
from .known import Given, Known
from .peaks import find_peaks
from .result import BasilFluxMaps, Search, flux_maps
from .scan import Options, Scan
from .search import find_sources, refitted
from .sky_pixels import SkyPixels


class BasilMapEstimator:
    """Map the flux and the significance of a source, with each run's own field as the background.

    Parameters
    ----------
    geom : `~gammapy.maps.WcsGeom`
        The pixels. With an energy axis there is a map for each bin, and without one a single map
        of all safe energies.
    spectral_model : `~gammapy.modeling.models.SpectralModel`, optional
        The spectrum that is sought. By default a power law with an index of 2.5.
    spatial_model : `~gammapy.modeling.models.SpatialModel`, optional
        The shape that is sought, whatever its position. By default a point.
    template : `TemplateLikelihood`, optional
        Weighs the events by a further variable, beside their direction and their energy.
    models : sequence of `~gammapy.modeling.models.SkyModel`, optional
        Known sources, which are taken off the map. One with a free amplitude gets a fitted flux.
        They are not changed.
    safe_mask : `~gammapy.makers.SafeMaskMaker`, optional
        Gives each run's safe energies, and with "offset-max" its `max_offset`. By default a run
        starts where its area reaches 10% of the largest.
    max_offset : `~astropy.units.Quantity`, optional
        How far from its pointing a run counts. By default 2 deg.
    alpha_error, scale_error : float, optional
        The relative errors of the background at any one place, and of the PSF's width.
    n_sigma_ul, n_sigma_sensitivity : float, optional
        As for `BasilFluxPointsEstimator`.
    n_jobs, parallel_backend : optional
        As for Gammapy's estimators.

    Examples
    --------
    >>> from gammapy_basil.simulation.examples import simulated_reduction
    >>> _, observation = simulated_reduction()
    >>> geom = WcsGeom.create(skydir=(83.5, 22.1), width=0.6, binsz=0.05)
    >>> peak = BasilMapEstimator(geom).run([observation]).sources()[0]
    >>> print(f"{peak['ra']:.1f}, {peak['dec']:.1f}", peak["p_value"] < 1e-6)
    83.6, 22.0 True
    """

    tag = "BasilMapEstimator"

    def __init__(
        self,
        geom: WcsGeom,
        spectral_model: SpectralModel | None = None,
        *,
        spatial_model: SpatialModel | None = None,
        template: TemplateLikelihood | None = None,
        models: Sequence[SkyModel] = (),
        safe_mask: SafeMaskMaker | None = None,
        max_offset: u.Quantity | str | None = None,
        alpha_error: float = USUAL_ALPHA_ERROR,
        scale_error: float = USUAL_SCALE_ERROR,
        n_sigma_ul: float = 2,
        n_sigma_sensitivity: float = 5,
        n_jobs: int | None = None,
        parallel_backend: Backend = None,
    ) -> None:
        self.geom, self.spatial_model, self.template = geom, spatial_model, template
        self.spectral_model = (
            PowerLawSpectralModel(index=2.5) if spectral_model is None else spectral_model
        )
        self.models = [models] if isinstance(models, SkyModel) else list(models or ())
        self.safe_mask, self.max_offset = safe_mask, max_offset
        self.alpha_error, self.scale_error = alpha_error, scale_error
        self.n_sigma_ul, self.n_sigma_sensitivity = n_sigma_ul, n_sigma_sensitivity
        self.n_jobs, self.parallel_backend = n_jobs, parallel_backend
        self._checked()

    def run(self, observations: Iterable[Observation] | Observation) -> BasilFluxMaps:
        """Return the maps.

        Parameters
        ----------
        observations : `~gammapy.data.Observations`, or any of them
            With a PSF, and with events that are not cut in θ. See `attach_psf` for point-like runs.

        Returns
        -------
        `BasilFluxMaps`
            Pixels without exposure are NaN.
        """
        settings, options = self._checked()
        runs = [observations] if isinstance(observations, Observation) else list(observations)
        image = self.geom.to_image()
        shown = SkyPixels(image)
        cameras = self._cameras(runs, settings, shown.on_sky)

        scan = self._scan(cameras, settings, options)
        if given := [Given(model, self.spectral_model) for model in self.models]:
            known = refitted(scan, [Known(each.centre, given=each) for each in given])
            scan = self._scan(cameras, settings, options, known, scan)
        searched = shown.to_search(scan.source_sigma, scan.aperture)
        results = scan.results(searched.on_sky)
        if (known := find_sources(scan, searched.on_sky, results["sqrt_ts"])) != scan.known:
            scan = self._scan(cameras, settings, options, known, scan)
            results = scan.results(searched.on_sky)
        _warn_of_misfits(scan.backgrounds)
        _warn_of_wide(scan, image)

        whole, n_bins = searched.as_images(results), settings.energy_edges.size - 1
        peaks = find_peaks(scan, np.nan_to_num(searched.vectors), whole)
        whole = searched.without_margin(whole)
        by_bin = [whole]
        if n_bins > 1 or whole["sqrt_ts"].shape != image.data_shape:
            by_bin = [shown.as_images(scan.results(shown.on_sky, i)) for i in range(n_bins)]
        geom = self.geom if self.geom.axes else image.to_cube([_axis_of(cameras)])
        gti = to_gti(union(np.concatenate([each.gti for each in cameras])), runs[0].gti)
        meta: Content = {"n_sigma": 1, "n_sigma_ul": self.n_sigma_ul, "sqrt_ts_threshold_ul": 2}
        meta["provenance"] = self._provenance(cameras)
        search = Search(whole, peaks, geom.axes[0].bounds.to_value("TeV"), scan.psf_radius)
        return flux_maps(geom, by_bin, search, self.spectral_model.copy(), gti, meta)

    def _checked(self) -> tuple[Settings, Options]:
        """Return the settings as they are now, or raise."""
        geom, template, maker = self.geom, self.template, self.safe_mask
        if not isinstance(geom, WcsGeom) or geom.axes.names not in ([], ["energy"]):
            raise TypeError(
                "geom must be a WcsGeom with no axis but energy, such as "
                "WcsGeom.create(skydir=position, width=3, binsz=0.025)."
            )
        check_limit(
            "map pixels × energy bins", np.prod(geom.data_shape, dtype=float), "Use wider pixels."
        )
        kinds = {
            "spectral_model": (self.spectral_model, SpectralModel),
            "spatial_model": (self.spatial_model, SpatialModel),
            "template": (template, TemplateLikelihood),
            "safe_mask": (maker, SafeMaskMaker),
        }
        for name, (value, kind) in kinds.items():
            if value is not None and not isinstance(value, kind):
                raise TypeError(f"{name} must be a {kind.__name__}; got {type(value).__name__}.")
        if template is not None and is_theta2(template.column):
            raise ValueError("A map weighs θ² with the runs' PSF. Leave this template out.")
        PSFLikelihood(scale_error=self.scale_error)  # which checks it
        probability_within(self.n_sigma_sensitivity)
        check_backend(self.parallel_backend)

        edges = geom.axes[0].edges.to_value("TeV") if geom.axes else np.array([0, np.inf])
        kernel = Kernel(self.spatial_model)
        return Settings(
            self.spectral_model, kernel, template, maker, self._max_offset(), edges
        ), Options(
            check_alpha_error(self.alpha_error),
            self.scale_error,
            probability_within(self.n_sigma_ul),
            self.n_sigma_sensitivity,
            self.n_jobs,
            self.parallel_backend,
        )

    def _max_offset(self) -> float:
        stated = [] if self.max_offset is None else [u.Quantity(self.max_offset)]
        if self.safe_mask is not None and "offset-max" in self.safe_mask.methods:
            stated.append(self.safe_mask.offset_max)
        if not all(x.unit.is_equivalent("deg") and 0 < x <= 10 * u.deg for x in stated):
            raise ValueError(
                f"max_offset must be an angle up to 10 deg, such as '2 deg'; got {listed(stated)}."
            )
        return min((float(each.to_value("deg")) for each in stated), default=USUAL_OFFSET)

    def _cameras(self, runs: list[Observation], settings: Settings, vectors: Array) -> list[Camera]:
        """Read those ``runs`` that cover any of the pixels at some ``vectors``."""
        if not all(isinstance(run, Observation) for run in runs) or not runs:
            raise TypeError(
                "A map is made from one or more Observations, such as data_store.get_observations "
                "gives. Datasets have lost the events of the field."
            )
        check_limit("runs", len(runs), "Map them in several parts.")
        pointings = [unit_vectors(*icrs_of(run.get_pointing_icrs(run.tmid))) for run in runs]
        nearest = [np.hypot(*on_plane(each, vectors)).min() for each in pointings]
        tasks = [
            (x, settings) for x, y in zip(runs, nearest, strict=True) if y < settings.max_offset
        ]
        read = iter(run_tasks(read_camera, tasks, self.n_jobs, self.parallel_backend, "Runs"))

        cameras, left_out = [], defaultdict(list)
        for run, distance in zip(runs, nearest, strict=True):
            camera = (
                next(read) if distance < settings.max_offset else "it points too far from the map."
            )
            if isinstance(camera, str):
                left_out[camera].append(run.obs_id)
            elif camera.covers(np.hypot(*on_plane(camera.pointing, vectors))).any():
                cameras.append(camera)
            else:
                left_out["its responses reach no pixel of the map."].append(run.obs_id)
        reasons = [f"Run {listed(names)} is left out: {why}" for why, names in left_out.items()]
        if not cameras:
            raise ValueError(
                f"No run covers the map, whose nearest pixel is {min(nearest):.2f} deg from a "
                f"pointing. {' '.join(reasons)} Check the geom's position and frame."
            )
        for reason in reasons:
            warn(reason)
        _refuse_repeats(cameras)
        check_limit("events", sum(each.band.size for each in cameras), "Use fewer runs or a cut.")
        return cameras

    def _scan(
        self,
        cameras: Sequence[Camera],
        settings: Settings,
        options: Options,
        known: Sequence[Known] = (),
        before: Scan | None = None,
    ) -> Scan:
        """Fit the backgrounds, less any ``known`` sources that a scan ``before`` has measured."""
        edges, earlier = (
            settings.energy_edges,
            before.backgrounds if before else [None] * len(cameras),
        )
        tasks = [(camera, edges, known, fit) for camera, fit in zip(cameras, earlier, strict=True)]
        fits = run_tasks(fit_background, tasks, self.n_jobs, self.parallel_backend, "Backgrounds")
        scan = Scan(fits, settings.kernel, edges, options)
        return scan.without(refitted(scan, known), spares_found=True)

    def _provenance(self, cameras: Sequence[Camera]) -> dict[str, object]:
        return {
            **versions(),
            "runs": list(dict.fromkeys(each.name for each in cameras)),
            "template": None if self.template is None else repr(self.template),
            "shape": "point" if self.spatial_model is None else str(self.spatial_model.to_dict()),
            "models": [model.name for model in self.models],
            "max_offset_deg": self._max_offset(),
            "alpha_error": self.alpha_error,
            "scale_error": self.scale_error,
        }


def _axis_of(cameras: Sequence[Camera]) -> MapAxis:
    """Return one bin over the safe energies of all ``cameras``."""
    edges = np.concatenate([each.edges for each in cameras])
    return MapAxis.from_energy_edges([edges.min(), edges.max()] * u.TeV)


def _refuse_repeats(cameras: Sequence[Camera]) -> None:
    events = Counter((each.name, each.vectors.tobytes()) for each in cameras)
    if repeated := [name for (name, _), number in events.items() if number > 1]:
        raise ValueError(
            f"The events of run {listed(repeated)} are given more than once, which would make the "
            "errors too small and TS too high. Keep each run once."
        )


def _warn_of_misfits(backgrounds: Sequence[Background]) -> None:
    if runs := [each.camera.name for each in backgrounds if each.p_value < FALSE_ALARM]:
        warn(
            f"A smooth acceptance does not describe the field of run {listed(runs)}. The misfit is "
            "added to the background's error. If the histogram of plot_sources is too wide, lower "
            "max_offset."
        )


def _warn_of_wide(scan: Scan, image: WcsGeom) -> None:
    """Say which sources that a ``scan`` has found in an ``image`` are wider than is sought."""
    sought = scan.source_sigma**2 - scan.psf_sigma**2
    for source in scan.known:
        # The fit may have put a width into the PSF's, too.
        variance = np.linalg.eigvalsh(source.covariance)[-1]
        variance += (source.scale**2 - 1) * scan.psf_sigma**2
        place = SkyCoord(*angles_of(source.centre), unit="deg")
        if variance > 2 * sought + scan.psf_sigma**2 and not source.given and image.contains(place):
            warn(
                f"The source at RA {place.ra.deg:.3f}, Dec {place.dec.deg:+.3f} deg has a σ of up "
                f"to {variance**0.5:.2f} deg. It is wider than the shape that is sought, or is "
                "several sources, so its flux and errors do not hold. Give a spatial_model, or use "
                "a Fit."
            )
