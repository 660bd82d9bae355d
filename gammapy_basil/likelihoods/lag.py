"""A temporal model that is delayed according to the energy."""

from typing import NoReturn

import astropy.units as u
from astropy.time import Time
from gammapy.modeling import Parameter, Parameters
from gammapy.modeling.models import MODEL_REGISTRY, TEMPORAL_MODEL_REGISTRY, TemporalModel

from ..utils.files import Content


def delay(lag: u.Quantity, relative_energy: u.Quantity, order: int) -> u.Quantity:
    """Return the delay at so many times the energy at which it is ``lag``, for an ``order``."""
    return lag * relative_energy.to_value("") ** order


class LaggedTemporalModel(TemporalModel):
    """Another temporal model, delayed by ``lag`` × (true energy / ``reference``) ** ``order``.

    A `BasilDataset` folds it through the energy dispersion, and with `TimeLikelihood` can fit the
    lag. Gammapy's own datasets cannot apply it, and raise an error.

    Parameters
    ----------
    model : `~gammapy.modeling.models.TemporalModel`
        The light curve at an energy of 0. It is not copied: its parameters are this model's too.
    lag : `~astropy.units.Quantity` or `~gammapy.modeling.Parameter`, optional
        The delay at the reference energy, as a time. It is free, and positive if high energies come
        later.
    reference : `~astropy.units.Quantity`, optional
        An energy.
    order : {1, 2}, optional
        Whether the delay is linear or quadratic in the energy.

    Examples
    --------
    >>> from gammapy.modeling.models import GaussianTemporalModel
    >>> flare = GaussianTemporalModel(t_ref=60000 * u.d, sigma="100 s")
    >>> lagged = LaggedTemporalModel(flare, lag="30 s")
    >>> round(float(lagged(flare.reference_time + 60 * u.s, energy=2 * u.TeV)), 6)
    1.0
    """

    tag = ["LaggedTemporalModel", "lagged"]  # noqa: RUF012
    lag = Parameter("lag", "0 s")
    reference = Parameter("reference", "1 TeV", frozen=True)

    def __init__(
        self,
        model: TemporalModel,
        lag: u.Quantity | Parameter = 0 * u.s,
        reference: u.Quantity | Parameter = 1 * u.TeV,
        order: int = 1,
    ) -> None:
        if not isinstance(model, TemporalModel):
            raise TypeError(
                "model must be a Gammapy TemporalModel, such as sky_model.temporal_model; got "
                f"{type(model).__name__}."
            )
        if model.is_energy_dependent:
            raise ValueError(
                f"This {type(model).__name__} depends on the energy already. Delay one that does "
                "not."
            )
        if order not in (1, 2):
            raise ValueError(f"order must be 1 for a linear lag, or 2; got {order!r}.")
        self.model, self.order = model, int(order)
        super().__init__(lag=lag, reference=reference, scale=model.scale)
        if not (self.lag.unit.is_equivalent("s") and self.reference.quantity > 0 * u.TeV):
            raise ValueError(
                f"lag must be a time, and reference an energy above 0; got {lag} and {reference}."
            )

    def _is_inner(self, name: str) -> bool:
        return "model" in vars(self) and name in self.model.default_parameters.names

    def __getattr__(self, name: str) -> Parameter:
        if not self._is_inner(name):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return getattr(self.model, name)

    def __setattr__(self, name: str, value: object) -> None:
        # Gammapy links parameters by setting them on the outer model.
        if self._is_inner(name):
            setattr(self.model, name, value)
        else:
            super().__setattr__(name, value)

    @property
    def parameters(self) -> Parameters:
        """The lag, the reference energy, and those of the delayed model."""
        return Parameters([self.lag, self.reference]) + self.model.parameters

    @property
    def is_energy_dependent(self) -> bool:
        """True."""
        return True

    def unfreeze(self) -> None:
        """Free the parameters that are free by default."""
        self.lag.frozen, self.reference.frozen = False, True
        self.model.unfreeze()

    def evaluate(
        self,
        time: u.Quantity,
        lag: u.Quantity,
        reference: u.Quantity,
        energy: u.Quantity | None = None,
        **others: u.Quantity,
    ) -> u.Quantity:
        """Return the delayed model's values. Call the model itself, with a time and an energy.

        Parameters
        ----------
        time : `~astropy.units.Quantity`
            The MJD in the model's time scale.
        lag, reference, **others : `~astropy.units.Quantity`
            The values of all parameters.
        energy : `~astropy.units.Quantity`, optional
            The true energy, which broadcasts with ``time``. Without it there is no delay.
        """
        if energy is not None:
            time = time - delay(lag, energy / reference, self.order)
        return self.model.evaluate(time, **others)

    def integral(self, t_min: Time, t_max: Time, **kwargs: object) -> NoReturn:
        """Refuse: Gammapy's datasets ask for one mean for all energies."""
        raise NotImplementedError(
            "This dataset cannot apply the lag of a LaggedTemporalModel, since it takes one mean "
            "in time for all energies. Use a BasilDataset with TimeLikelihood, or the model "
            "without its lag, which is lagged.model."
        )

    def to_dict(self, full_output: bool = False) -> Content:
        """Return its part of a file of models."""
        data = super().to_dict(full_output)
        del data["temporal"]["parameters"][len(self.default_parameters) :]
        data["temporal"] |= {
            "order": self.order,
            "model": self.model.to_dict(full_output)["temporal"],
        }
        return data

    @classmethod
    def from_dict(cls, data: Content, **kwargs: object) -> "LaggedTemporalModel":
        """Invert `to_dict`."""
        data = data.get("temporal", data)
        inner = data["model"]
        model = TEMPORAL_MODEL_REGISTRY.get_cls(inner["type"]).from_dict({"temporal": inner})
        own = {key: value for key, value in data.items() if key != "scale"}
        return super().from_dict({"temporal": own}, model=model, order=data.get("order", 1))


TEMPORAL_MODEL_REGISTRY.append(LaggedTemporalModel)
MODEL_REGISTRY.append(LaggedTemporalModel)
