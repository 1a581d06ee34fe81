"""Each attribute of a variable, and each pair, against the constraints that it stands for."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from catalogue import centralised

import cadmm_cvx as cadmm

NAMES = list(cp.Variable().attributes)
SHAPES = [(), (3,), (2, 2), (3, 2, 2)]
SIGNS = {"nonneg", "nonpos", "pos", "neg", "bounds"}


def pattern(shape):
    return np.arange(np.prod(shape)).reshape(shape) % 3 != 1


def declared(names, shape):
    """The variable, or None if cvxpy itself refuses it."""
    settings = {"bounds": [-0.5, 0.25], "sparsity": pattern(shape).nonzero() if shape else [0]}
    try:
        return cp.Variable(shape, **{name: settings.get(name, True) for name in names})
    except ValueError:
        return None


def meaning(name, re, im):
    """Constraints on the real and the imaginary part, which have no attributes."""
    if name in ("symmetric", "hermitian", "PSD", "NSD"):
        mirror = 1 if name == "symmetric" else -1
        pairs = [(re, im)] if re.ndim == 2 else [(re[k], im[k]) for k in range(re.shape[0])]
        constraints = [c for a, b in pairs for c in (a == a.T, b == mirror * b.T)]
        sign = {"PSD": 1, "NSD": -1}.get(name)
        return constraints + [sign * cp.bmat([[a, -b], [b, a]]) >> 0 for a, b in pairs if sign]
    if name in ("diag", "sparsity"):
        kept = np.eye(re.shape[-1]) * np.ones(re.shape) if name == "diag" else pattern(re.shape)
        return [cp.multiply(1.0 - kept, part) == 0 for part in (re, im)]
    return {
        **dict.fromkeys(("nonneg", "pos"), [re >= 0]),
        **dict.fromkeys(("nonpos", "neg"), [re <= 0]),
        "bounds": [re >= -0.5, re <= 0.25],
        "imag": [re == 0],
        "complex": [],
    }[name]


CASES = [((name,), shape) for name in NAMES for shape in SHAPES]
CASES += [(pair, shape) for pair in combinations(NAMES, 2) for shape in SHAPES[2:]]
CASES = [case for case in CASES if declared(*case) is not None]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("names", "shape"), CASES, ids=str)
def test_the_nearest_value_is_that_under_the_constraints(names, shape):
    x, given = declared(names, shape), set(names)
    if given & {"boolean", "integer"} or ("hermitian" in given and given & SIGNS):
        with pytest.raises(cadmm.ModelError, match="integer" + "".join(f"|{n}" for n in names)):
            cadmm.Problem(x, [0])
        return
    a, b = np.random.default_rng(0).standard_normal((2, *shape))
    re, im = cp.Variable(shape), cp.Variable(shape)
    constraints = [c for name in names for c in meaning(name, re, im)]
    constraints += [] if given & {"complex", "imag", "hermitian"} else [im == 0]
    least = centralised(cp.sum_squares(re - a) + cp.sum_squares(im - b), constraints)
    near, other = cp.sum_squares(x - (a + 1j * b)), cp.Variable()
    as_private = len(names) == 2 and len(shape) == 2
    result = cadmm.Problem(other if as_private else x, [near + cp.square(other)]).solve()
    assert result.value == pytest.approx(least, abs=1e-6)
    if not as_private:
        assert np.sum(np.abs(result.x - (a + 1j * b)) ** 2) == pytest.approx(least, abs=1e-6)


def test_an_attribute_that_cvxpy_adds_is_refused():
    x = cp.Variable((2, 2), name="x")
    x.attributes["orthogonal"] = True
    with pytest.raises(cadmm.ModelError, match="attribute orthogonal of x"):
        cadmm.Problem(x, [cp.sum_squares(x)])


def test_a_private_variables_bounds_follow_their_parameter():
    x, low = cp.Variable(), cp.Parameter(value=3.0)
    problem = cadmm.Problem(x, [cp.square(x) + cp.square(x - cp.Variable(bounds=[low, None]))])
    assert problem.solve().x == pytest.approx(1.5)
    low.value = 5.0
    assert problem.solve().x == pytest.approx(2.5)


def test_a_variable_may_have_no_entries():
    x, shared, private = cp.Variable(), cp.Variable(0), cp.Variable(0, nonneg=True)
    agent = cadmm.Agent(cp.abs(x - 1) + cp.sum(shared) + cp.sum_squares(private), [private <= x])
    assert cadmm.Problem([x, shared], [agent]).solve().x[0] == pytest.approx(1)


def test_a_sparse_variable_starts_warm():
    x = cp.Variable((2, 2), sparsity=([0, 1], [1, 1]))
    problem = cadmm.Problem(x, [cp.sum(cp.abs(x - 1))])
    assert problem.solve().iterations > problem.solve(warm_start=True).iterations
