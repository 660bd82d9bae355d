"""A temporal model's mean rate in short steps of time.

Gammapy's integrals are not used: that of a sine is wrong, and the numerical ones take 100 samples.
Times are MJD in the model's own scale, and the steps' lengths are in days.
"""

import astropy.units as u
import numpy as np
from gammapy.modeling.models import (
    LightCurveTemplateTemporalModel,
    SineTemporalModel,
    SkyModel,
    TemplatePhaseCurveTemporalModel,
    TemporalModel,
)
from scipy.interpolate import InterpolatedUnivariateSpline

from ..likelihoods.lag import LaggedTemporalModel, delay
from ..utils.types import Array

#: These are integrated exactly over each step, since their period may be shorter than that.
PERIODIC = SineTemporalModel, TemplatePhaseCurveTemporalModel


def shape_of(model: SkyModel) -> TemporalModel:
    """Return a ``model``'s temporal part without any lag."""
    temporal = model.temporal_model
    return temporal.model if isinstance(temporal, LaggedTemporalModel) else temporal


def holds_flux(model: SkyModel) -> bool:
    """Return whether a ``model``'s temporal part is a template in units of flux."""
    shape = shape_of(model)
    is_template = isinstance(shape, LightCurveTemplateTemporalModel)
    return is_template and not shape.map.unit.is_equivalent("")


def true_centres(true_edges: Array) -> u.Quantity:
    """Return the energies at which a model is evaluated, as (bin, 1), for ``true_edges`` in TeV."""
    return np.sqrt(true_edges[1:] * true_edges[:-1])[:, None] * u.TeV


def before_lag(model: SkyModel, mjd: Array, true_edges: Array) -> Array:
    """Return the times at which `shape_of` a ``model`` is read, for events that come at ``mjd``."""
    lagged = model.temporal_model
    if not isinstance(lagged, LaggedTemporalModel):
        return mjd
    lag, reference = lagged.lag.quantity, lagged.reference.quantity
    return mjd - delay(lag, true_centres(true_edges) / reference, lagged.order).to_value("d")


def mean_rates(model: SkyModel, mjd: Array, length: Array, true_edges: Array) -> Array:
    """Return a ``model``'s temporal part as (true energy or 1, step).

    The steps have their middles at ``mjd``, and these ``length``s. ``true_edges`` are in TeV.
    """
    shape, mjd = shape_of(model), before_lag(model, mjd, true_edges)
    if isinstance(shape, TemplatePhaseCurveTemporalModel):
        return np.atleast_2d(_mean_of_phase_curve(shape, mjd, length))
    values = {parameter.name: parameter.quantity for parameter in shape.parameters}
    if shape.is_energy_dependent:
        values["energy"] = true_centres(true_edges)
    if isinstance(shape, SineTemporalModel):
        values["amp"] = values["amp"] * np.sinc(values["omega"].to_value("cycle/d") * length)
    covered = np.ones((1, length.size))
    if isinstance(shape, LightCurveTemplateTemporalModel):
        # It is 0 beyond its ends, where Gammapy would extrapolate it. A step across an end counts
        # in part, which keeps a fit's statistic continuous.
        first, last = template_ends(shape)
        begun, ended = (np.clip((mjd - end) / length + 0.5, 0, 1) for end in (first, last))
        covered = covered * (begun - ended)
        mjd = np.clip(mjd, *template_nodes(shape)[[0, -1]])
    rates = u.Quantity(shape.evaluate(mjd * u.d, **values))
    return rates.to_value(_unit_of_rates(model)) * covered


def template_nodes(template: LightCurveTemplateTemporalModel) -> Array:
    """Return the times at which a ``template`` has its values."""
    return (template.t_ref.quantity + template.map.geom.axes["time"].center).to_value("d")


def template_curve(template: LightCurveTemplateTemporalModel) -> Array:
    """Return a ``template``'s values at its `template_nodes`, summed over any energies."""
    values = np.moveaxis(template.map.data, template.map.geom.axes.index_data("time"), 0)
    return values.reshape(len(values), -1).sum(axis=1)


def template_ends(template: LightCurveTemplateTemporalModel) -> Array:
    """Return a ``template``'s first and last node or, if it is in bins, their outer edges."""
    axis = template.map.geom.axes["time"]
    times = axis.edges if axis.node_type == "edges" else axis.center
    return (template.t_ref.quantity + times[[0, -1]]).to_value("d")


def _unit_of_rates(model: SkyModel) -> u.UnitBase:
    """Return the unit in which a temporal part multiplies the spectrum, as in Gammapy's sampler."""
    if not holds_flux(model):
        return u.one
    unit = model.spectral_model(1 * u.TeV).unit
    if not unit.is_equivalent(shape_of(model).map.unit):
        raise ValueError(
            f"The light-curve template of {model.name} has the unit {shape_of(model).map.unit}, "
            "which its spectrum lacks. Give it ConstantSpectralModel(const='1 cm-2 s-1 TeV-1'), or "
            "a spectrum in units of flux and a template without a unit."
        )
    return unit


def _mean_of_phase_curve(
    curve: TemplatePhaseCurveTemporalModel, mjd: Array, length: Array
) -> Array:
    f0, f1, f2 = (curve.parameters[f"f{n}"].quantity.to_value(u.d ** -(n + 1)) for n in range(3))
    days = mjd - curve.t_ref.quantity.to_value("d")
    middle = (curve.phi_ref.value + days * (f0 + days * (f1 / 2 + days * f2 / 6))) % 1
    turns = length * (f0 + days * (f1 + days * f2 / 2))
    phase, norm = (np.asarray(curve.table[name], dtype=float) for name in ("PHASE", "NORM"))
    light = InterpolatedUnivariateSpline(phase, norm, k=1, bbox=[0, 1]).antiderivative()
    start, stop = middle - turns / 2, middle + turns / 2
    in_step = (stop // 1 - start // 1) * light(1) + light(stop % 1) - light(start % 1)
    return np.maximum(in_step / turns, min(norm.min(), 0))  # rounding must not make it negative
