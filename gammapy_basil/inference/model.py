"""A measurement's strata as rows, whose expected events follow from the sources' strengths."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..stats.marginal import EXACT_RULES, QUICK_RULES, BackgroundIntegrals
from ..utils.arrays import stack_padded
from ..utils.types import Array
from .alternatives import MeanLikelihood
from .likelihood import NormLikelihood, log_evidence_without_signal
from .measurement import Measurement, variants_of
from .mixing import summed_mark
from .nuisances import AlphaFactor, Bend, ShiftedShape, TiltedShape, WidenedShape, with_total
from .profile import Intensities
from .rows import (
    Rows,
    background_of,
    bin_counts,
    compressed,
    joined_alike,
    signal_of,
    with_wider_bins,
)
from .strata import Stratum
from .unevenness import uneven_background

#: With more rows than this, computing outweighs Python's overhead, and compression pays.
MANY_ROWS = 20_000
#: It pays this many times sooner for a guide, whose rows are gone through again and again.
GUIDE_EFFORT = 4
#: Compressed rows keep their nominal ratios. But a mark's shape then changes, with a nuisance or
#: with the spectrum, in only this many steps, or the fewer if several marks change.
#: benchmarks/approximations.py shows what that costs.
WIDE_BINS, WIDE_BINS_OF_SEVERAL = 32, 12
ALPHA = "alpha"


def nuisance_name(mark: str, kind: str, number: int) -> str:
    """Name one of a mark's nuisances of a kind, such as "signal", counted from 1."""
    return f"{mark} {kind} {number}"


class _MarkTable(NamedTuple):
    """One mark in all strata."""

    #: As (source or 1, variant, component, stratum, bin).
    signal: Array
    #: Which bins lie in the stratum, as (stratum, bin).
    is_inside: Array
    #: Each row's place in (stratum, bins and their total), flattened.
    place: Array

    def in_rows(self, values: Array) -> Array:
        """Look up values given as (term, stratum, bin), which gives (term, row)."""
        return with_total(values, self.is_inside).reshape(len(values), -1).take(self.place, axis=1)


class Model:
    """Rows of events, and the tables that give their signal.

    Parameters
    ----------
    measurement : `Measurement`
        With its slopes fitted.
    strata : sequence of `Stratum`
        Its strata.
    rows : `Rows`
        In any order.
    may_compress : bool
        Whether many rows may be replaced by fewer. With known sources or neighbours they are not.
    is_guide : bool, optional
        Whether compressed rows would only serve to find the pulls: see `NormLikelihood`.

    Attributes
    ----------
    events : `~gammapy_basil.stats.marginal.BackgroundIntegrals`
        The rows' events. Each stratum's rows follow one for its total, as `Intensities` has them.
    row_of : `~numpy.ndarray` or None
        Where each of the given rows went, unless they were compressed.
    """

    def __init__(
        self,
        measurement: Measurement,
        strata: Sequence[Stratum],
        rows: Rows,
        may_compress: bool,
        is_guide: bool = False,
    ) -> None:
        self._marks = [(mark.name, mark.signal.is_widened) for mark in measurement.marks]
        self._summed, self._position = summed_mark(measurement), measurement.position
        self._background_errors = [mark.background_error for mark in measurement.marks]
        self._is_scored = [mark.is_scored for mark in measurement.marks]
        #: Each way to choose one signal nuisance per mark: see `intensities`.
        numbers = [mark.signal.n_nuisances for mark in measurement.marks]
        self._choices = list(itertools.product(*(range(min(n, 1), n + 1) for n in numbers)))
        self._baseline: float | None = None
        self.alpha = np.array([stratum.alpha for stratum in strata])
        self.alpha_error = np.array([stratum.alpha_error for stratum in strata])
        n_off = np.array([stratum.n_off for stratum in strata])

        n_rows = min(rows.weight.size, len(strata) * math.prod(bin_counts(strata)))
        are_many = n_rows * (GUIDE_EFFORT if is_guide else 1) > MANY_ROWS
        # Compressed rows keep the reference's signal alone, and a neighbour's has another shape.
        if may_compress and are_many and measurement.reference.all():
            strata, rows, detail = self._compress(strata, rows, measurement.reference, n_off)
            joined_row = None
        else:
            rows, joined_row = joined_alike(rows, strata)
            detail = 1 / background_of(rows, strata)

        sizes = np.bincount(rows.stratum, minlength=len(strata)) + 1
        self._stratum = np.repeat(np.arange(len(strata)), sizes)
        #: Where the rows of events lie among all rows, which include the totals.
        self._event_rows = np.arange(rows.stratum.size) + rows.stratum + 1
        self.row_of = None if joined_row is None else self._event_rows[joined_row]

        self._tables = [self._tabulate(strata, index, bins) for index, bins in enumerate(rows.bins)]
        self._fixed = self._fixed_signal(detail)
        self._background_bends = self._bends_of_background(strata) + self._uneven(strata, rows)
        has_nuisances = self._background_bends or any(numbers)
        rules = QUICK_RULES if has_nuisances else EXACT_RULES
        self.events = BackgroundIntegrals(self._with_totals(rows.weight, 0.0), sizes, n_off, rules)

    def _with_totals(self, of_events: Array, of_totals: float) -> Array:
        """Return a value for every row, given those of the rows of events."""
        result = np.full(self._stratum.size, of_totals)
        result[self._event_rows] = of_events
        return result

    def _tabulate(self, strata: Sequence[Stratum], index: int, bins: Array) -> _MarkTable:
        """Put one mark's strata side by side, given its bin in each row of events."""
        marks = [stratum.marks[index] for stratum in strata]
        signal = stack_padded([mark.signal for mark in marks]).transpose(2, 3, 1, 0, 4)
        n_bins = signal.shape[-1]
        is_inside = np.arange(n_bins) < np.array([[mark.inside] for mark in marks])
        place = self._stratum * (n_bins + 1) + self._with_totals(bins, n_bins)
        return _MarkTable(np.ascontiguousarray(signal), is_inside, place)

    def _fixed_signal(self, detail: Array) -> Array:
        """Return the part of each row's signal that no strength changes, as (component, row)."""
        result = self._with_totals(detail, 1.0)[None]
        for index, table in enumerate(self._tables):
            if index != self._summed:
                result = result * table.in_rows(table.signal[0, 0])
        return result

    def _compress(
        self, strata: Sequence[Stratum], rows: Rows, reference: Array, n_off: Array
    ) -> tuple[list[Stratum], Rows, Array]:
        """Return strata with wide bins, fewer rows, and each row's ratio over its bins' signal.

        That last factor keeps the fine shape within a wide bin, as it is at the reference.
        """

        def changes(index: int) -> bool:
            """Whether a nuisance or the strengths can change a mark's shape."""
            marks = [stratum.marks[index] for stratum in strata]
            is_mixed = index == self._summed or any(len(mark.signal) > 1 for mark in marks)
            is_bent = marks[0].signal.shape[2] > 1 or marks[0].background.shape[1] > 1
            errors = self._background_errors
            is_uneven = any(errors) if index == self._position else errors[index] > 0
            return is_bent or is_uneven or (is_mixed and reference.size > 1)

        ratio = signal_of(rows, strata, self._summed, reference) / background_of(rows, strata)
        changing = [changes(index) for index in range(len(rows.bins))]
        n_wide = WIDE_BINS if sum(changing) == 1 else WIDE_BINS_OF_SEVERAL
        most = [n_wide if each else 1 for each in changing]
        wider, new_bins = with_wider_bins(strata, most)
        bins = [
            table.take(rows.stratum * table.shape[1] + old)
            for table, old in zip(new_bins, rows.bins, strict=True)
        ]
        rows = rows._replace(bins=np.array(bins))

        # The largest signal that matters: twice what the counts allow at three standard deviations.
        n_on, background = np.bincount(rows.stratum, rows.weight, len(strata)), self.alpha * n_off
        signal = 2 * (np.maximum(n_on - background, 0) + 3 * np.sqrt(background + n_on + 1))
        nu = np.array([stratum.nu for stratum in strata])
        scale = signal / np.maximum(nu, 1e-300) / (background + self.alpha)
        rows, ratio = compressed(rows, most, ratio, scale)
        return (
            wider,
            rows,
            ratio / np.maximum(signal_of(rows, wider, self._summed, reference), 1e-300),
        )

    def _bends_of_background(self, strata: Sequence[Stratum]) -> list[Bend]:
        """Return the nuisances of alpha, and of each mark's background."""
        bends = [self.alpha_bend(self.alpha_error)] if self.alpha_error.any() else []
        for index, ((mark, _), table) in enumerate(zip(self._marks, self._tables, strict=True)):
            n_variants = strata[0].marks[index].background.shape[1]
            if n_variants == 1:
                continue
            means = [np.tensordot(s.shares, s.marks[index].background, 1) for s in strata]
            variants = stack_padded(means).transpose(1, 0, 2)[:, None]
            names = tuple(nuisance_name(mark, "background", v) for v in range(1, n_variants))
            bends.append(Bend(names, False, TiltedShape(variants, table.is_inside), table.place))
        return bends

    def _uneven(self, strata: Sequence[Stratum], rows: Rows) -> list[Bend]:
        """Return the nuisances of each mark whose background may change across the camera."""
        bends = []
        for index, error in enumerate(self._background_errors):
            if not error:
                continue
            bins = np.array([self._with_totals(of_mark, -1) for of_mark in rows.bins])
            errors = error * np.array([self._is_scored[index][s.cells[0]] for s in strata])
            if not errors.any():
                continue
            uneven = uneven_background(strata, self._stratum, bins, (index, self._position), errors)
            numbers = range(1, uneven.strengths().size + 1)
            names = tuple(nuisance_name(self._marks[index][0], "unevenness", n) for n in numbers)
            bends.append(Bend(names, False, uneven, np.arange(self._stratum.size)))
        return bends

    def alpha_bend(self, error: Array) -> Bend:
        """Return the nuisance of an alpha with these errors per stratum."""
        return Bend((ALPHA,), False, AlphaFactor(error), self._stratum)

    def likelihood(
        self, scaled: Array, known: Array | None = None, exact: "Model | None" = None
    ) -> MeanLikelihood:
        """Return the likelihood of the norm.

        See `intensities` for the strengths, and `NormLikelihood` for ``exact``, which is the same
        model without compression. It must be the same in every call.
        """
        parts = []
        for chosen in self._choices:
            own = self.intensities(scaled, known, chosen)
            uncompressed = None if exact is None else exact.intensities(scaled, known, chosen)
            if self._baseline is None:
                self._baseline = log_evidence_without_signal(own, uncompressed)
            parts.append(NormLikelihood(own, self._baseline, uncompressed))
        return MeanLikelihood(parts)

    def intensities(
        self, scaled: Array, known: Array | None = None, chosen: Sequence[int] | None = None
    ) -> Intensities:
        """Return the expected events.

        Parameters
        ----------
        scaled, known : `~numpy.ndarray`
            Each source's strength is norm × ``scaled`` + ``known``. None may be negative.
        chosen : sequence of int, optional
            For each mark, which of its signal's nuisances acts. With 0, the default, none does.
        """
        strengths = np.array([scaled] if known is None else [scaled, known])
        n_parts, n_components = len(strengths), self._tables[0].signal.shape[2]
        bends = []
        for index, (name, is_widened) in enumerate(self._marks):
            nuisance = chosen[index] if chosen else 0
            table = self._tables[index]
            tables = table.signal[:, variants_of(nuisance, is_widened) if nuisance else slice(1)]
            if index == self._summed:
                tables = np.tensordot(strengths, tables, 1)
            elif nuisance:
                tables = np.repeat(tables, n_parts, axis=0)
            else:
                continue
            # A term is one component of one part: (variant, term, stratum, bin).
            tables = tables.swapaxes(0, 1).reshape(tables.shape[1], -1, *tables.shape[3:])
            if index == self._summed:
                signal = table.in_rows(tables[0]).reshape(n_parts, n_components, -1)
            if nuisance:
                kind = WidenedShape if is_widened else ShiftedShape
                names = (nuisance_name(name, "signal", nuisance),)
                bends.append(Bend(names, True, kind(tables, table.is_inside), table.place))

        signal *= self._fixed
        terms = signal.reshape(n_parts * n_components, -1) if bends else signal.sum(axis=1)
        is_scaled = np.arange(len(terms)) < len(terms) // n_parts
        bends += self._background_bends
        return Intensities(self.events, self.alpha, terms, is_scaled, bends)
