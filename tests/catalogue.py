"""Every atom and constraint of cvxpy, as formulas, and a small problem around each."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps
from cvxpy.constraints.psd import SvecPSD
from cvxpy.reductions.complex2real.complex2real import Complex2Real
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize

VARIABLES = {
    "s": {"shape": ()},
    "p": {"shape": (), "nonneg": True},
    "v": {"shape": 3},
    "u": {"shape": 3},
    "n": {"shape": 3, "nonneg": True},
    "M": {"shape": (2, 3)},
    "N": {"shape": (2, 3)},
    "Q": {"shape": (3, 3)},
    "T": {"shape": (2, 3, 2)},
    "S": {"shape": (3, 3), "symmetric": True},
    **{name: {"shape": (2, 2), "symmetric": True} for name in "XYW"},
    "B": {"shape": (3, 2, 2), "symmetric": True},
    "z": {"shape": 3, "complex": True},
    "Z": {"shape": (2, 3), "complex": True},
    **{name: {"shape": (2, 2), "hermitian": True} for name in "HGK"},
}
_rng = np.random.default_rng(0)
DATA = {
    "a": np.array([1.0, -2.0, 0.5]),
    "A": _rng.standard_normal((2, 3)),
    "C": _rng.standard_normal((2, 3, 2)) @ [1, 1j],
    "D": _rng.standard_normal((2, 2, 3)),
    "P": np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]]),
    "E": sp.csr_array(np.array([[1.0, 0, 2], [0, -1, 0]])),
}


def over_axes(*calls, tuples=True):
    """`{}` stands for an argument and its axis."""
    places = ["s", "v", "M", "M, axis=0", "M, axis=1, keepdims=True", "T", "T, axis=1"]
    places += ["T, axis=-1, keepdims=True"] + ["T, axis=(0, 2)", "T, axis=(2, 1)"] * tuples
    return [call.format(place) for call in calls for place in places]


def over_shapes(*calls):
    return [call.format(name) for call in calls for name in "svT"]


def lines(text):
    return [part.strip() for line in text.splitlines() for part in line.split(";") if part.strip()]


AFFINE = [
    *over_axes("sum({})", "mean({})"),
    *lines("""
    v + M; -T; s - M; 2 * T; multiply(a, M); multiply(E, M); M / a; z / (1 + 2j); multiply(C, Z)
    A @ v; v @ a; M @ A.T; A.T @ M; E @ v; v @ E.T; C @ z; C.T @ M; D @ T; T @ D; A @ T; T @ A
    a @ T; matmul(D, v); outer(v, a); outer(a, z); vdot(a, v); vdot(C, Z); scalar_product(A, M)
    einsum("ij,kj->ik", A, M); einsum("ijk,j->ki", T, a); einsum("ii", Q)
    v[1]; v[::-1]; M[:, 1:]; M[[1, 0, 1]]
    M[A > 0]; T[1, ..., 0]; T[:, [2, 0]]; v[None]; M[1, [0, 2]]
    M.T; Z.H; T.T; transpose(T, (1, 0, 2)); permute_dims(T, (2, 0, 1)); swapaxes(T, 0, 1)
    moveaxis(T, [0], [2]); reshape(M, (3, 2), "C"); reshape(T, (4, 3), "F"); vec(M, "F")
    squeeze(M[:1]); deep_flatten([M, v]); promote(s, (2, 2)); broadcast_to(v, (2, 2, 3))
    hstack([v, s, 1]); hstack([M, A]); hstack([T, T])
    vstack([M, v]); vstack([s, 1]); vstack([T, T])
    concatenate([T, 2 * T], axis=2); concatenate([M, N], axis=None); stack([M, N], axis=1)
    bmat([[M, A], [N, M]]); hstack([v[:0], v]); sum(v[:0]) + s
    diag(v); diag(v, 1); diag(Q); diag(Q, -1); diag(z); upper_tri(Q); upper_tri(B)
    vec_to_upper_tri(v); vec_to_upper_tri(v, strict=True); trace(Q)
    trace(B); trace(H); trace(A.T @ M)
    cumsum(v); cumsum(M, axis=1); cumsum(T, axis=1); cumsum(Z); diff(v); diff(M, 2, axis=1)
    convolve(a, v); convolve(C[0], z); conv(a, v); kron(A, M); kron(M, A); kron(C, H); kron(E, X)
    partial_trace(kron(A[:, :2], X), (2, 2), 0); partial_transpose(kron(C[:, :2], H), (2, 2), 1)
    real(Z); imag(Z); conj(Z); imag(H); imag(v) + v; 1j * (1j * v); power(v, 1); power(v, 0) + v
    psd_wrap(S); wraps.nsd_wrap(S); wraps.symmetric_wrap(S); wraps.hermitian_wrap(H)
    wraps.skew_symmetric_wrap(Q - Q.T); wraps.nonneg_wrap(n); wraps.nonpos_wrap(-n)
    """),
]

CURVED = [
    *over_shapes("abs({})", "exp({})", "log({})", "log1p({})", "entr({})", "logistic({})"),
    *over_shapes("huber({}, 0.7)", "square({})", "sqrt({})", "inv_pos({})", "pos({})", "neg({})"),
    *over_axes("max({})", "min({})", "log_sum_exp({})"),
    *over_axes("sum_squares({})", "geo_mean({})", "ptp({})"),
    *over_axes("pnorm({})", "norm1({})", "norm_inf({})", tuples=False),
    *(f"power(v, {p}, approx={x})" for p in (-2, -0.5, 0.3, 1.5, 3, 4, 4.0, 6) for x in (0, 1)),
    *(f"pnorm(M, {p}, approx={x})" for p in (-1, 0.5, 1.5, 3) for x in (0, 1)),
    *lines("""
    abs(Z); huber(abs(z)); norm1(Z, axis=0); norm_inf(z); norm(Z, 2, axis=1); pnorm(z, 3)
    abs(trace(H)); pos(trace(H) - 1); power(abs(v), 6, approx=False); power(abs(v), 3); 2 ** v
    maximum(v, M); maximum(s, v, 0.3); minimum(v, u); minimum(M, a, s); scalene(v, 2, 3)
    kl_div(v, u); kl_div(a ** 2, M); rel_entr(v, s); rel_entr(M, 2); rel_entr(v, sqrt(u)); xexp(n)
    maximum(v, np.array([-np.inf, 0, 1])); minimum(M, np.array([0, np.inf, 0]), s); inv_prod(v[:1])
    geo_mean(v, [0, 1, 0]); log(geo_mean(min(v) + 3)); power(v, np.pi); power(v, 2.7, max_denom=4)
    norm(exp(v), 2, keepdims=True); power(v, 0.0004); quantum_rel_entr(H, P[:2, :2])
    log_normcdf(v); loggamma(v); cummax(v); cummax(M, axis=1); cummax(T, axis=2)
    sum_largest(M, 2); sum_largest(v, 1.5); sum_largest(M, 2, axis=1); sum_largest(v, 5)
    sum_largest(T, 3, axis=(0, 2), keepdims=True); sum_smallest(M, 2); cvar(v, 0.5)
    dotsort(M, a); dotsort(abs(v), [3, 2, 1]); geo_mean(v, [1, 2, 3]); geo_mean(v, [1, 0, 2])
    geo_mean(v, [1, 2, 3], approx=False); geo_mean(T, [1, 2, 3, 4], axis=(0, 2)); geo_mean(sqrt(v))
    harmonic_mean(v); inv_prod(v); mixed_norm(M, 2, 1); norm2(M, axis=0)
    tv(v); tv(Q); std(M); var(v)
    pnorm(abs(T), axis=1); norm(M, 1); norm(M, "inf")
    norm(M, "fro"); norm(abs(v) + exp(u)); norm(exp(v), 3)
    quad_over_lin(v, s); quad_over_lin(M, s, axis=0); quad_over_lin(z, s); quad_over_lin(v, 2)
    quad_over_lin(exp(v), sqrt(s)); quad_over_lin(T, s, axis=(0, 2), keepdims=True)
    quad_form(v, P); quad_form(v, -P); quad_form(z, C.conj().T @ C); quad_form(abs(v), P)
    matrix_frac(v, P); matrix_frac(v, S)
    matrix_frac(a, S); matrix_frac(M.T, Q); matrix_frac(z[:2], H)
    matrix_frac(Z, H); sigma_max(M); sigma_max(Z); normNuc(M); normNuc(Z); norm(S, "nuc")
    lambda_max(S); lambda_max(Q); lambda_max(H); lambda_max(B); lambda_min(S); lambda_min(H)
    lambda_sum_largest(S, 2); lambda_sum_largest(S, 1.5); lambda_sum_largest(H, 1)
    lambda_max(stack([H, G])); lambda_sum_largest(Q, 2)
    lambda_sum_largest(B, 1); lambda_sum_smallest(S, 2)
    log_det(S); log_det(Q); log_det(H); log_det(A @ diag(v) @ A.T); tr_inv(S); tr_inv(Q)
    von_neumann_entr(S); von_neumann_entr(H); von_neumann_entr(X, (3, 3))
    quantum_rel_entr(X, Y); quantum_rel_entr(H, G); quantum_rel_entr(X, np.eye(2))
    quantum_cond_entr(X, (1, 2)); huber(log_sum_exp(abs(v)) + 1); square(maximum(log_sum_exp(v), 0))
    abs(trace(psd_wrap(S)) + sum(n)); log_sum_exp(square(v)); log(sqrt(v)); inv_pos(geo_mean(v))
    perspective(sum_squares(v), p); perspective(exp(s), p); perspective(log(s), p)
    perspective(norm(v - a) + 1, p); perspective(log_sum_exp(v), p); perspective(a @ v + 1, p)
    perspective(log_det(X), p); exp(perspective(sum_squares(v), p) / 9)
    support(v, lambda y: [norm(y - a) <= 1]); support(M, lambda y: [abs(y) <= 1, sum(y) == 1])
    support(2 * v - u, lambda y: [sum(exp(y)) <= 4, y >= -1])
    support(Q, lambda y: [y >> 0, y == y.T, trace(y) == 1])
    least(lambda y: (norm1(v - y) + sum_squares(y), [y <= 0.2]))
    """),
]

# Convex, and infinite outside a set. These cannot be subtracted.
RESTRICTED = lines("""
    indicator([v <= 0.5, sum(v) == 1]); 2 * indicator([norm(v) <= s, exp(u) <= 1]) + s
    maximum(indicator([v >= u + 1]), s); support(v, lambda y: [y <= 1])
    least(lambda y: (sum_squares(y), [y >= v, y <= 0.6]))
""")

# Smooth, and neither convex nor concave.
SMOOTH = lines("""
    cumprod(v); cumprod(M, axis=1); cumprod(T, axis=1); prod(v); prod(M, axis=0); xexp(v)
    nlp.sin(v); nlp.cos(v); nlp.tan(v); nlp.sinh(v); nlp.tanh(v); nlp.asinh(v); nlp.atanh(v / 2)
    nlp.normcdf(v)
""")

# Neither convex nor concave, and without a rule of ours. The refusal names the first word.
REFUSED = lines("""
    ceil(v); floor(v); sign(v); length(v); perspective(s * s * s, p)
    condition_number(S); gen_lambda_max(X, Y); dist_ratio(v, a, -a); pf_eigenvalue(Q)
    eye_minus_inv(Q); resolvent(Q, 2); gmatmul(A, positive); one_minus_pos(v); diff_pos(v, u)
""")
LOGIC = lines("""
    logic.Not(flag); logic.And(flag, flag); logic.Or(flag, flag); logic.Xor(flag, flag)
    logic.implies(flag, flag); logic.iff(flag, flag)
""")

CONSTRAINTS = lines("""
    v <= a; T >= 1; M == s; z == 1j * v; H == G.T; trace(H) <= 1; trace(H) == 1; exp(v) <= sqrt(u)
    v <= [0, np.inf, 0]; v[:0] >= s; NonNeg(M - 1); NonPos(T); Zero(M - A); abs(z) <= v
    S >> 2 * np.eye(3); Q << P / 9; H >> 2 * G; B >> 1; PSD(reshape(T[:, :2], (2, 2, 2), "C") - 1)
    SOC(s, v); SOC(v, M); SOC(v[:2], M, axis=1); SOC(s, z); SOC(v, Z); SOC(s, 2 * v[0])
    ExpCone(s, v[0], v[1]); ExpCone(v, u, n)
    ExpCone(M, np.ones((2, 3)), N); ExpCone(T, 2 * T, T + 1)
    PowCone3D(s, v[0], 3 * v[1], 0.3); PowCone3D(v, u, 3 * n, [0.2, 0.5, 0.7])
    PowCone3D(M, N, 1 + A, np.abs(A) / 3); PowCone3DApprox(v, u, 3 * n, 0.25)
    PowConeND(v, 3 * s, np.array([0.2, 0.3, 0.5]))
    PowConeND(M, 3 * v, np.abs(A) / np.abs(A).sum(0))
    PowConeND(M, 3 * v[:2], np.full((2, 3), 1 / 3), axis=1)
    RelEntrConeQuad(v, u, n - 1, 3, 3); OpRelEntrConeQuad(X, Y, -W, 2, 2)
    OpRelEntrConeQuad(H, G, -K, 2, 1); perspective(sum_squares(v), p) <= 0.5
    support(v, lambda y: [norm(y - a) <= 1]) <= s; indicator([v <= 0.2]) + s <= 0
    lambda_max(H) <= 0.5; von_neumann_entr(X) >= 0.5; log_det(S) >= 3; geo_mean(v) >= 2
""")
REFUSED_CONSTRAINTS = ["FiniteSet(s, [1, 2])", "SvecPSD(v, 2)"]

# Where cvxpy's solvers fail on a formula, they solve this one in its place.
TWINS = {
    "imag(v) + v": "v",
    "lambda_max(stack([H, G]))": "hstack([lambda_max(H), lambda_max(G)])",
    "pnorm(T, axis=1)": "pnorm(reshape(swapaxes(T, 1, 2), (4, 3), 'C'), axis=1)",
    "pnorm(abs(T), axis=1)": "pnorm(reshape(swapaxes(T, 1, 2), (4, 3), 'C'), axis=1)",
    "pnorm(T, axis=-1, keepdims=True)": "pnorm(reshape(T, (6, 2), 'C'), axis=1)",
    "kl_div(a ** 2, M)": "kl_div(np.tile(a ** 2, (2, 1)), M)",
    "sum_largest(v, 5)": "sum(v)",
    "maximum(indicator([v >= u + 1]), s)": "pos(s) + indicator([v >= u + 1])",
    "power(v, 2.7, max_denom=4)": "power(v, 2.7)",
    "power(v, 0.0004)": "power(v, 0.0004, approx=False)",
    "norm(exp(v), 2, keepdims=True)": "norm(exp(v))",
    "quad_form(abs(v), P)": "sum_squares(np.linalg.cholesky(P).T @ abs(v))",
    "least(lambda y: (norm1(v - y) + sum_squares(y), [y <= 0.2]))": (
        "norm1(v - u) + sum_squares(u) + indicator([u <= 0.2])"
    ),
    "least(lambda y: (sum_squares(y), [y >= v, y <= 0.6]))": (
        "sum_squares(u) + indicator([u >= v, u <= 0.6])"
    ),
    "PowCone3DApprox(v, u, 3 * n, 0.25)": "PowCone3D(v, u, 3 * n, 0.25)",
}


def support(e, constraints):
    y = cp.Variable(e.shape)
    return cp.suppfunc(y, constraints(y))(e)


def least(pose):
    objective, constraints = pose(y := cp.Variable(3))
    return partial_optimize(cp.Problem(cp.Minimize(objective), constraints), [y], solver="CLARABEL")


def build(formula):
    """The expression or constraint, its twin, and its variables."""
    variables = {name: cp.Variable(name=name, **spec) for name, spec in VARIABLES.items()}
    variables["flag"] = cp.Variable(name="flag", boolean=True)
    variables["positive"] = cp.Variable(3, name="positive", pos=True)
    helpers = {f.__name__: f for f in (support, least, indicator, SvecPSD)}
    names = vars(cp) | DATA | variables | helpers | {"np": np, "wraps": wraps}
    with warnings.catch_warnings(action="ignore"):
        built, twin = eval(formula, names), eval(TWINS.get(formula, formula), names)
    used = {v.id for v in built.variables()}
    return built, twin, [v for v in variables.values() if v.id in used]


def target(variable, rng, inside):
    """A value for the variable. `inside` makes it positive, or positive definite."""
    value = rng.uniform(0.3 if inside else -1, 1.3, variable.shape)
    if variable.is_complex():
        value = value + 1j * rng.uniform(-0.5, 0.5, variable.shape)
    if variable.ndim > 1 and variable.shape[-1] == variable.shape[-2]:
        value = (value + np.swapaxes(value, -1, -2).conj()) / 2
        value = value + 1.5 * inside * np.eye(variable.shape[-1])
    return value


def distance(variables, targets):
    return sum(cp.sum_squares(v - t) for v, t in zip(variables, targets, strict=True))


def centralised(objective, constraints=()):
    """cvxpy's least value, from its conic form. It reduces quadratures only when asked."""
    with warnings.catch_warnings(action="ignore"):
        problem = cp.Problem(cp.Minimize(objective), list(constraints))
        if any(isinstance(c, cp.OpRelEntrConeQuad) for c in constraints):
            problem = ApproxCone2Cone().apply(Complex2Real().apply(problem)[0])[0]
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
        return chain.invert(chain.solve_via_data(problem, data), inverse).opt_val
