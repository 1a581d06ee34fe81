"""A case with `cp.Parameter`s for its numbers, which had other values in earlier solves."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression

import cadmm_cvx as cadmm
from experiments.benchmarks.census.cases import Case

SIDES = (AddExpression, cp.constraints.Equality, cp.constraints.Inequality)
FACTORS = (MulExpression, cp.multiply)
EARLIER, BRIEF = 3, 100  # solves, and their iterations


@dataclass
class Rewriter:
    """Added constants become parameters, and if it `multiplies`, some factors too."""

    rng: np.random.Generator
    multiplies: bool
    values: list[tuple[cp.Parameter, Any]] = field(default_factory=list)
    copies: dict[int, Any] = field(default_factory=dict)

    def __call__(self, node: Any) -> Any:
        if not node.args or (isinstance(node, cp.Expression) and node.is_constant()):
            return node
        if id(node) not in self.copies:
            chance = 0.8 * (type(node) in SIDES) + 0.3 * (self.multiplies and type(node) in FACTORS)
            args = [
                self._maybe(arg, chance) if arg.is_constant() else self(arg) for arg in node.args
            ]
            same = all(a is b for a, b in zip(args, node.args, strict=True))
            self.copies[id(node)] = node if same else node.copy(args)
        return self.copies[id(node)]

    def _maybe(self, constant: Any, chance: float) -> Any:
        value = constant.value
        if self.rng.random() >= chance or not isinstance(value, np.ndarray | float):
            return constant
        signed = self.rng.random() < 0.5 and constant.is_nonneg()
        self.values.append((cp.Parameter(constant.shape, nonneg=signed, value=value), value))
        return self.values[-1][0]

    def other_values(self) -> None:
        """Slightly or far off, with zeros, or with other signs, which may turn the curvature."""
        spread = self.rng.choice([1e-4, 1e-2, 0.3, 5.0])
        for parameter, value in self.values:
            special = [1.0, 0.0, 1.0 if parameter.is_nonneg() else -1.0]
            factor = self.rng.choice(special, p=[0.9, 0.05, 0.05] if spread > 0.1 else [1, 0, 0])
            if self.rng.random() < 0.8:
                parameter.value = value * factor * np.exp(spread * self.rng.standard_normal())


def after_changes(case: Case, seed: int, options: dict[str, Any]) -> Case:
    """The parameters have their true values again."""
    rng, posed = np.random.default_rng([seed, 1]), case.posed
    rewrite = Rewriter(rng, multiplies=rng.random() < 0.5)
    posed = replace(
        posed,
        costs=list(map(rewrite, posed.costs)),
        own=[list(map(rewrite, each)) for each in posed.own],
        constraints=list(map(rewrite, posed.constraints)),
        regularizer=None if posed.regularizer is None else rewrite(posed.regularizer),
        coupling=list(map(rewrite, posed.coupling)),
    )
    case = replace(case, posed=posed)
    for _ in range(EARLIER):
        rewrite.other_values()
        with suppress(cadmm.ModelError):
            case.problem.solve(**options | {"x0": case.x0, "max_iter": BRIEF})
    for parameter, value in rewrite.values:
        parameter.value = value
    return case
