"""The way back from the lowered constraints' multipliers to cvxpy's `dual_value`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split.form import Form


@dataclass(frozen=True)
class DualEntries:
    """The multipliers at `places`, times `factors`, add to these entries of a constraint's dual."""

    constraint: Any
    places: slice
    entries: Array
    factors: Array


class _Layout(NamedTuple):
    """All `DualEntries` end to end. Each of the `duals` has its span and its constraint's."""

    size: int
    duals: list[tuple[Any, slice, slice, bool, bool]]
    places: Array
    entries: Array
    factors: Array


class Duals:
    """One vector with a place for the multiplier of every lowered row and cone entry."""

    def __init__(self) -> None:
        self.sources: list[DualEntries] = []
        self.size = 0

    def noted(self, form: Form, constraint: Any, entries: Array, factors: Array) -> Form:
        """The lowered constraint, with its pieces' places as their `source`."""
        top, self.size = self.size, self.size + len(entries)
        self.sources.append(DualEntries(constraint, slice(top, self.size), entries, factors))
        terms = (term.but(source=np.arange(top, top + len(term.owner))) for term in form.terms)
        return Form(form.B, form.c, tuple(terms))

    def copy(self) -> "Duals":
        other = Duals()
        other.sources, other.size = list(self.sources), self.size
        return other

    def forget(self, places: slice) -> None:
        """For constraints that are to be lowered again."""
        self.sources = [s for s in self.sources if not places.start <= s.places.start < places.stop]

    def constraint(self, place: int) -> tuple[Any, int]:
        """The constraint that has this place, and the entry of it."""
        source = next(s for s in self.sources if s.places.start <= place < s.places.stop)
        return source.constraint, int(source.entries[place - source.places.start])

    def assign(self, multipliers: Array | None) -> None:
        """Set every `dual_value`. It is None without multipliers, or where they are NaN.

        A constraint that was declared several times gets the sum of its multipliers.
        """
        if multipliers is None:
            for dual in (d for source in self.sources for d in source.constraint.dual_variables):
                dual.save_value(None)
            return
        layout = self._layout
        totals = np.zeros(layout.size, complex)
        np.add.at(totals, layout.entries, multipliers[layout.places] * layout.factors)
        unknown, real = np.append(0, np.isnan(totals).cumsum()).tolist(), totals.real.copy()
        for dual, own, whole, is_complex, is_psd in layout.duals:
            value = (totals if is_complex else real)[own].reshape(dual.shape)[()]
            if is_psd:  # only the Hermitian part means anything
                value = (value + value.swapaxes(-1, -2).conj()) / 2
            dual.save_value(value if unknown[whole.start] == unknown[whole.stop] else None)

    @cached_property
    def _layout(self) -> "_Layout":
        """Only a finished model has multipliers to assign."""
        tops, duals, size = dict[int, int](), [], 0
        for constraint in (source.constraint for source in self.sources):
            if tops.setdefault(id(variables := constraint.dual_variables), size) == size:
                whole = slice(size, size + sum(dual.size for dual in variables))
                kind = any(arg.is_complex() for arg in constraint.args), type(constraint) is cp.PSD
                for dual in variables:
                    duals.append((dual, slice(size, size := size + dual.size), whole, *kind))
        parts = (
            (
                np.arange(s.places.start, s.places.stop),
                tops[id(s.constraint.dual_variables)] + s.entries,
                s.factors,
            )
            for s in self.sources
        )
        arrays = map(np.concatenate, zip([np.zeros(0, int)] * 3, *parts, strict=True))
        return _Layout(size, duals, *arrays)
