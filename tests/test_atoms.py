"""Each of cvxpy's atoms and constraints agrees with cvxpy, or is refused by name."""

import inspect
import pkgutil
import re
from importlib import import_module

import catalogue
import cvxpy as cp
import numpy as np
import pytest
from catalogue import (
    AFFINE,
    CONSTRAINTS,
    CURVED,
    LOGIC,
    REFUSED,
    REFUSED_CONSTRAINTS,
    RESTRICTED,
    SMOOTH,
    build,
    centralised,
    distance,
    target,
)

import cadmm_cvx as cadmm
from cadmm_cvx.split import linear, lowering
from cadmm_cvx.split.algebra import largest
from cadmm_cvx.split.chain import Chain
from cadmm_cvx.split.jet import Jet

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore:.*is being approximated"),
]
EVERY = AFFINE + CURVED + RESTRICTED + SMOOTH + REFUSED + LOGIC
EVERY += CONSTRAINTS + REFUSED_CONSTRAINTS
SLOW = ["quantum_rel_entr(H, G)"]  # one conic solve takes many seconds


def descendants(base):
    for kind in base.__subclasses__():
        if kind.__module__.startswith("cvxpy."):
            yield kind
            yield from descendants(kind)


def kinds_in(node):
    yield type(node)
    for arg in node.args if isinstance(node, cp.Expression | cp.Constraint) else ():
        yield from kinds_in(arg)


def test_the_catalogue_has_every_class_of_cvxpy():
    for package in (cp.atoms, cp.constraints, cp.transforms, cp.expressions):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            import_module(module.name)
    kinds = {*descendants(cp.Expression), *descendants(cp.Constraint)}
    used = {kind for formula in EVERY for kind in kinds_in(build(formula)[0])}
    assert {kind.__name__ for kind in kinds - used if not inspect.isabstract(kind)} == {
        *("Wrap", "LogicExpression", "_NaryLogicExpression"),  # bases
        "SymbolicQuadForm",  # made by cvxpy's own reductions only
        *("Parameter", "CallbackParam"),  # read as their values
    }


def test_the_catalogue_has_every_function_of_cvxpy():
    words = set(re.findall(r"\w+", " ".join(EVERY)))
    modules = vars(cp.atoms) | vars(cp.nlp) | vars(cp.logic)
    assert {name for name, f in modules.items() if inspect.isfunction(f)} - words == set()


def weighted(e, rng):
    """A function that makes a real, convex scalar of any expression like e."""
    weights = rng.uniform(0.5, 1.5, e.shape) * (1 if e.is_convex() else -1)

    def scalar(like):
        like = cp.reshape(like, e.shape, order="C")
        if e.is_complex():
            return cp.sum(cp.real(cp.multiply(weights * (1 + 2j), like)))
        return cp.sum(cp.multiply(weights, like))

    return scalar


@pytest.mark.parametrize("formula", [f for f in AFFINE + CURVED + RESTRICTED if f not in SLOW])
def test_a_convex_use_has_cvxpys_minimum(formula):
    """Some targets are negative, so any domain binds."""
    rng, (e, twin, variables) = np.random.default_rng(0), build(formula)
    scalar, near = weighted(e, rng), distance(variables, [target(v, rng, False) for v in variables])
    least = centralised(scalar(twin) + near)
    result = cadmm.Problem(variables, [scalar(e), near]).solve()
    assert result.value == pytest.approx(least, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("formula", AFFINE + CURVED + SMOOTH)
def test_a_subtracted_use_has_cvxpys_value_and_its_differences_as_slope(formula):
    rng, (e, _, variables) = np.random.default_rng(1), build(formula)
    subtracted, point = -weighted(e, rng)(e), [target(v, rng, True) for v in variables]
    model = cadmm.Problem(variables, [subtracted])._router().model
    form, x = model.groups[0].objective, model.space.pack(point, "point")

    def at(x):
        for variable, value in zip(variables, model.space.unpack(x), strict=True):
            variable.save_value(value)
        return np.real(subtracted.value)

    way = 1e-3 * model.space.pack([target(v, rng, False) for v in variables], "way")
    assert form.value(x)[0] == pytest.approx(at(x), rel=1e-6, abs=1e-6)
    rise = (at(x + way) - at(x - way)) / 2
    if model.groups[0].composite:
        slope = Jet(Chain(form, len(x)), x, lambda B: np.ones(B.shape[0])).jacobian
    else:
        slope = form.gradient(x, np.ones(1))
    assert slope @ way == pytest.approx(rise, rel=1e-3, abs=1e-7)


@pytest.mark.parametrize("formula", CONSTRAINTS)
@pytest.mark.parametrize("shared", [False, True])
def test_a_constraint_has_cvxpys_nearest_point(formula, shared):
    rng, (constraint, twin, variables) = np.random.default_rng(0), build(formula)
    near = distance(variables, [target(v, rng, not shared) for v in variables])
    agents = [near] if shared else [near, cadmm.Agent(0, [constraint])]
    result = cadmm.Problem(variables, agents, constraints=[constraint] * shared).solve()
    assert result.value == pytest.approx(centralised(near, [twin]), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("formula", REFUSED + LOGIC)
def test_any_other_atom_is_refused_by_name(formula):
    e, _, variables = build(formula)
    name = re.search(r"(\w+)\(", formula)[1]
    name = {"resolvent": "eye_minus_inv", "diff_pos": "one_minus_pos"}.get(name, name)
    with pytest.raises(cadmm.ModelError, match="integer" if formula in LOGIC else rf" {name}\("):
        cadmm.Problem(variables, [cp.sum(e)])


@pytest.mark.parametrize("formula", REFUSED_CONSTRAINTS)
def test_any_other_constraint_is_refused_by_name(formula):
    constraint, _, variables = build(formula)
    with pytest.raises(cadmm.ModelError, match=formula.partition("(")[0]):
        cadmm.Problem(variables, [0], constraints=[constraint])


@pytest.mark.parametrize("base", [cp.cumsum, cp.abs, cp.exp, cp.conj, cp.norm1, cp.NonNeg])
@pytest.mark.parametrize("same_name", [False, True])
def test_a_new_class_is_refused_whatever_its_base_and_name(base, same_name):
    x, name = cp.Variable(3), base.__name__ if same_name else "novel"
    new = type(name, (base,), {})(x)
    agent = cadmm.Agent(0, [new]) if isinstance(new, cp.Constraint) else cp.sum(new)
    with pytest.raises(cadmm.ModelError, match="no rule covers"):
        cadmm.Problem(x, [agent])


MISREADINGS = {
    "cumprod(v, axis=0)": (linear, "PROBED", {cp.cumprod}),
    "real(Z)": (linear, "RULES", {cp.real: linear.RULES[cp.imag]}),
    "max(M, axis=0)": (lowering, "RULES", {cp.max: lambda node, forms: largest(forms[0], 2)}),
    "huber(v, 0.7)": (lowering, "RULES", {cp.huber: lambda node, forms: forms[0] * 0.0}),
}


@pytest.mark.parametrize("formula", MISREADINGS)
@pytest.mark.parametrize("place", ["objective", "constraint", "last of many", "under a logarithm"])
def test_the_net_catches_a_wrong_rule(formula, place, monkeypatch):
    module, table, wrong = MISREADINGS[formula]
    monkeypatch.setattr(module, table, getattr(module, table) | wrong)
    monkeypatch.setattr(linear, "ATOMS", linear.ATOMS | {cp.cumprod})
    e, _, variables = build(formula)
    others = [cp.norm1(variables[0] - k) for k in range(50)]
    agents = {
        "objective": [cp.sum(e) + others[0]],
        "constraint": [cadmm.Agent(0, [e <= 1])],
        "last of many": [*others, cp.sum(cp.abs(e))],
        "under a logarithm": [-cp.log(-1e9 - cp.sum(e))],
    }[place]
    with pytest.raises(cadmm.ModelError, match=rf": {re.escape(formula)} would be misread"):
        cadmm.Problem(variables, agents)


@pytest.mark.parametrize("seed", range(20))
def test_the_net_takes_no_rounding_for_a_misreading(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(3, value=np.zeros(3))
    far, A = 10 ** rng.uniform(0, 18), catalogue.DATA["A"] * 10 ** rng.uniform(-9, 9, 3)
    A -= A.mean(axis=1, keepdims=True)
    terms = [cp.norm1(A @ (x - far)), cp.abs((x[0] + far) * x[1]), cp.norm((x + far) - far)]
    terms += [cp.exp(cp.sum(A @ (x + far))), cp.square(x[0] * x[1] - far), cp.maximum(x[0], -far)]
    assert len(cadmm.Problem(x, terms).alpha) == len(terms)
    assert not x.value.any()
