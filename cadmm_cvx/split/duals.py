"""The way back from the lowered constraints' multipliers to cvxpy's `dual_value`."""

from dataclasses import dataclass
from typing import Any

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
        totals: dict[int, Array] = {}
        for source in self.sources:
            size = sum(dual.size for dual in source.constraint.dual_variables)
            total = totals.setdefault(id(source.constraint.dual_variables), np.zeros(size, complex))
            own = np.nan if multipliers is None else multipliers[source.places]
            np.add.at(total, source.entries, own * source.factors)
        for source in self.sources:
            total, top = totals[id(source.constraint.dual_variables)], 0
            known = multipliers is not None and not np.isnan(total).any()
            if not any(arg.is_complex() for arg in source.constraint.args):
                total = total.real.copy()
            for dual in source.constraint.dual_variables:
                value = total[top : top + dual.size].reshape(dual.shape)[()]
                if type(source.constraint) is cp.PSD:  # only the Hermitian part means anything
                    value = (value + value.swapaxes(-1, -2).conj()) / 2
                dual.save_value(value if known else None)
                top += dual.size
