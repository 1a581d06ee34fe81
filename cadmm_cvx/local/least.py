"""The prox of a minimum of convex candidates, as in k-means, mixtures and capped losses.

Each minimum is replaced by the candidate that is least at z. That lies above it and touches it.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from cadmm_cvx.certify.claim import Measure, Probe
from cadmm_cvx.declare.losses import POS, Loss
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.local.block import ActiveSet
from cadmm_cvx.local.prox import ProxOperator
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.split.form import Form, Term, stack, weave
from cadmm_cvx.split.functions import MAX


class Identity(Loss):
    """For the candidates' linear parts."""

    name, even, smooth = "affine", False, True
    value = staticmethod(np.asarray)
    curvature = staticmethod(np.zeros_like)

    def prox(self, v: Array, step: Array) -> Array:
        return v - step


class Minimum(Loss):
    name, convex, even = "minimum", False, False


IDENTITY, MINIMUM = Identity(), Minimum()


class LeastProx(ProxOperator):
    """Σ min over each row of (`constants` + the pieces of the `parts` that each candidate owns).

    Its rows are those of all the parts. Where a candidate is not chosen, the prox is the identity.
    """

    linearised = True

    def __init__(
        self, parts: list[ProxOperator], constants: Array, owner: Array, columns: int, role: str
    ) -> None:
        self.parts, self.constants = parts, constants
        rows = stack([Form(part.B, part.c) for part in parts])
        self._candidate = np.concatenate([part.owner for part in parts])
        owner = owner[self._candidate // constants.shape[1]]
        super().__init__(Term(MINIMUM, rows, (), owner, np.ones(rows.size)), columns, role)
        ends = np.cumsum([len(part.c) for part in parts])
        self._spans = [(p, slice(end - len(p.c), end)) for p, end in zip(parts, ends, strict=True)]
        self.convex = False

    @property
    def name(self) -> str:
        return f"minimum of {' and '.join(dict.fromkeys(part.name for part in self.parts))}"

    @property
    def piece(self) -> Array:
        sizes = np.concatenate([np.full(len(p.term.owner), p.width) for p in self.parts])
        return np.repeat(np.arange(len(sizes)), sizes)

    def settle(self, frame: Frame) -> None:
        for part in self.parts:
            part.settle(frame)
        self.frame, self.has_active = frame, any(part.has_active for part in self.parts)
        self.length = np.concatenate([part.length for part in self.parts])
        self.scaling = np.concatenate([part.scaling for part in self.parts])

    def _pieces(self, u: Array) -> list[Array]:
        return [part.term.weight * part.values(u[rows]) for part, rows in self._spans]

    def _candidates(self, t: Array) -> Array:
        values = self.constants.ravel()
        for part, own in zip(self.parts, self._pieces(t), strict=True):
            values = values + np.bincount(part.term.owner, own, len(values))
        return values.reshape(self.constants.shape)

    def _chosen_at(self, t: Array) -> Array:
        """The rows of the candidates that are least."""
        least = self._candidates(t).argmin(axis=1)
        return (least[:, None] == np.arange(self.constants.shape[1])).ravel()[self._candidate]

    def measure(self, x: Array, t: Array) -> Measure:
        return Measure(float(self._candidates(t).min(axis=1).sum()))

    def _prox_of(self, chosen: Array, v: Array, mu: Array) -> Array:
        each = [part.prox(v[rows], mu[rows]) for part, rows in self._spans]
        return np.where(chosen, np.concatenate(each), v)

    def trial(self, v: Array, mu: Array) -> Array:
        return self._prox_of(self.chosen, v, mu)

    def prox(self, v: Array, mu: Array) -> Array:
        self.last[:] = u = self.trial(v, mu)
        return u

    def probe(self, x: Array, t: Array, v: Array, mu: Array) -> Probe:
        u = self._prox_of(chosen := self._chosen_at(t), v, mu)
        counts = np.concatenate([chosen[rows][:: part.width] for part, rows in self._spans])
        return Probe(u, *(counts * np.concatenate(self._pieces(at)) for at in (t, u)))

    def hessian(self, v: Array, u: Array, mu: Array, move: Array) -> Matrix:
        total = []
        for part, rows in self._spans:
            diagonal, directions, coefficients = part.hessian_block(v[rows], u[rows], mu[rows], 0.0)
            chosen = self.chosen[rows]
            if coefficients is not None:
                coefficients = coefficients * chosen[:: part.width]
            total += part.gram((diagonal * chosen, directions, coefficients))
        return total

    def active_set(self, u: Array, y: Array) -> ActiveSet:
        u = np.where(self.chosen, u, np.nan)  # which is on no kink
        each = [part.active_set(u[rows], y) for part, rows in self._spans if part.has_active]
        columns, values = map(np.concatenate, zip(*each, strict=True))
        return columns, values

    def start(self, z: Array, private: Array) -> None:
        self.last = self.B @ z + self.c
        self.base, self.chosen = self.last.copy(), self._chosen_at(self.last)

    def anchor(self, z: Array) -> None:
        self.base[:] = self.B @ z + self.c
        self.chosen[:] = self._chosen_at(self.base)

    def drift(self) -> float:
        return float(self.scaling @ np.square(self.last - self.base))

    def memory(self) -> dict[str, Array]:
        return {"last": self.last, "base": self.base, "chosen": self.chosen}


def match(
    term: Term,
    columns: int,
    role: str,
    matched: Callable[[Iterable[Term]], list[ProxOperator] | None],
) -> ProxOperator | None:
    """For a subtracted maximum of concave forms. `matched` finds their terms' operators."""
    if term.fn not in (MAX, POS) or term.weight.max() >= 0 or not term.arg.terms:
        return None
    form = term.arg * np.repeat(term.weight, term.width)
    if term.fn is POS:
        form = weave([form, form * 0.0])
    terms = list(form.terms)
    if form.B is not None and len(sloped := np.flatnonzero(matrices.row_counts(form.B))):
        rows = replace(form.affine, c=0 * form.c).take(sloped)
        terms.append(Term(IDENTITY, rows, (), sloped, np.ones(len(sloped))))
    parts = matched(terms)
    if parts is None or not all(part.convex for part in parts):
        return None
    return LeastProx(parts, form.c.reshape(len(term.owner), -1), term.owner, columns, role)
