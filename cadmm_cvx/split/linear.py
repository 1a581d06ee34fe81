"""Lower cvxpy's affine atoms: sums, products, and everything that moves entries about."""

from collections.abc import Callable
from itertools import accumulate
from math import prod
from typing import Any, Protocol

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine import diag, index, wraps
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack

from cadmm_cvx.declare.space import Space
from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.linalg.matrices import Array, Matrix, dense, tidy
from cadmm_cvx.split import algebra
from cadmm_cvx.split.form import Form, constant, stack, total

INDICES = {index.index, index.special_index}
MOVERS = {
    *(*INDICES, cp.transpose, cp.reshape, Promote, cp.broadcast_to, Hstack, Vstack, Concatenate),
    *(diag.diag_vec, diag.diag_mat, cp.upper_tri),
}
WRAPS = {
    *(wraps.nonneg_wrap, wraps.nonpos_wrap, wraps.psd_wrap, wraps.nsd_wrap),
    *(wraps.symmetric_wrap, wraps.hermitian_wrap, wraps.skew_symmetric_wrap),
}
PROBED = {cp.cumsum, cp.conv, cp.convolve, cp.kron}  # linear in one argument, if the rest are fixed


class Lower(Protocol):
    """See `Lowering`."""

    former: int
    version_1: bool

    def __call__(self, node: Any) -> Form: ...
    def value(self, node: Any) -> Any: ...
    def merged(self, how: Callable[[list[Form]], Form], forms: list[Form]) -> Form: ...
    def once(self, node: Any) -> Form: ...
    def product(self, a: Form, b: Form) -> Form: ...
    def quotient(self, a: Form, b: Form) -> Form: ...


def variable(node: cp.Variable, space: Space) -> Form:
    columns, basis = space.columns[node.id], space.bases[node.id]
    count = columns.stop - columns.start
    if count * space.size <= matrices.SMALL:
        B = np.eye(count, space.size, columns.start)
    else:
        B = csr.selection(columns.start, count, space.size)
    return Form(tidy(B if basis is None else basis @ B), np.zeros(node.size))


def _numbers(shape: tuple[int, ...], first: int = 0) -> Array:
    return np.arange(first, first + prod(shape)).reshape(shape)


def broadcast(node: Any, forms: list[Form]) -> list[Form]:
    """The node's arguments in the node's shape."""
    size = node.size
    return [
        form
        if form.size == size
        else form.take(np.broadcast_to(_numbers(arg.shape), node.shape).ravel())
        for arg, form in zip(node.args, forms, strict=True)
    ]


def groups(node: Any, form: Form) -> tuple[Form, int]:
    """The argument of an atom with an axis, ordered so that each result sees neighbours."""
    if getattr(node, "axis", None) is not None:
        axes = np.atleast_1d(node.axis).tolist()
        order = np.moveaxis(_numbers(node.args[0].shape), axes, range(-len(axes), 0))
        form = form.take(order.ravel())
    return form, form.size // node.size


def left(matrix: Matrix, form: Form) -> Form:
    """matrix @ form."""
    result = Form(None if form.B is None else tidy(_times(matrix, form.B)), matrix @ form.c)
    if not form.terms:
        return result
    entries = sp.coo_array(matrix)
    pieces = form.nonlinear.take(entries.col) * entries.data
    return result + pieces.collect(entries.row, matrix.shape[0])


def _times(a: Matrix, b: Matrix) -> Matrix:
    grows = sp.issparse(a) and b.size <= matrices.SMALL < a.shape[0] * b.shape[1]
    return a @ (sp.csr_array(b) if grows else b)


def _matrix(value: Any, shape: tuple[int, int]) -> Matrix:
    if sp.issparse(value) and prod(shape) <= matrices.SMALL:
        value = value.toarray()
    value = value.astype(complex if np.iscomplexobj(value) else float, copy=False).reshape(shape)
    return tidy(value) if sp.issparse(value) else np.asarray(value)


def _kron(before: int, matrix: Matrix, after: int, version_1: bool) -> Matrix:
    """I ⊗ matrix ⊗ I. The hash of a version-1 checkpoint has the zeros that scipy stores."""
    if before == after == 1:
        return matrix
    if version_1:
        eye = sp.eye_array(before * after)
        return sp.kron(matrix, eye) if before == 1 else sp.kron(eye, matrix)
    rows = matrix.tocsr() if sp.issparse(matrix) else matrices.compressed(matrix)
    return csr.kron(before, rows, after)


def _placed(matrix: Matrix, columns: slice, space: Space) -> Matrix:
    """A variable's factor among all columns, without a product with rows of the identity."""
    size = matrix.shape[0] * space.size
    if sp.issparse(matrix) or size > max(matrices.SMALL, matrices.FULL * matrix.size):
        return tidy(matrices.widened(matrix, space.size, 0, columns.start))
    B = np.zeros((len(matrix), space.size), matrix.dtype)
    B[:, columns] = matrix
    return B


def _matmul(node: Any, lower: Lower, space: Space) -> Form:
    a, b = node.args
    inner = a.shape[-1] if a.shape else 1
    rows, columns = a.size // inner, b.size // inner
    if max(a.ndim, b.ndim) <= 2 and (a.is_constant() or b.is_constant()):
        if a.is_constant():
            matrix, other, before, after = _matrix(lower.value(a), (rows, inner)), b, 1, columns
        else:
            matrix, other, before, after = _matrix(lower.value(b), (inner, columns)).T, a, rows, 1
        matrix = tidy(_kron(before, matrix, after, lower.version_1))
        if isinstance(other, cp.Variable) and space.bases[other.id] is None:
            if space.plain and other.size == space.size:
                return Form(matrix, np.zeros(node.size))  # the user's data, not a copy
            if not lower.version_1:
                return Form(_placed(matrix, space.columns[other.id], space), np.zeros(node.size))
        return left(matrix, lower(other))
    i = _numbers(a.shape if a.ndim > 1 else (1, inner))[..., :, None, :]
    j = _numbers(b.shape if b.ndim > 1 else (inner, 1)).swapaxes(-1, -2)[..., None, :, :]
    i, j = np.broadcast_arrays(i, j)
    return lower.product(lower(a).take(i.ravel()), lower(b).take(j.ravel())).sums(inner)


def _move(node: Any, forms: list[Form]) -> Form:
    """Let the atom move the entries' numbers, and move the entries alike. 0 is a new zero."""
    tops = accumulate((form.size for form in forms), initial=1)
    numbers = [_numbers(arg.shape, top) for arg, top in zip(node.args, tops, strict=False)]
    source = dense(node.numeric(numbers)).ravel().astype(int)
    if np.count_nonzero(source) == len(source):
        return stack(forms).take(source - 1)
    return stack([constant(0.0), *forms]).take(source)


def _probe(node: Any, lower: Lower) -> Form | None:
    """The matrix of a linear atom, from its value at each unit vector."""
    free = [k for k, arg in enumerate(node.args) if not arg.is_constant()]
    if len(free) > 1:
        return None
    values = [dense(lower.value(arg)) if arg.is_constant() else None for arg in node.args]
    arg, entries, places = node.args[free[0]], [], []
    for k in range(arg.size):
        values[free[0]] = np.eye(1, arg.size, k).reshape(arg.shape)
        column = dense(node.numeric(values)).ravel()
        places.append((column != 0).nonzero()[0])
        entries.append(column[places[-1]])
    tops = np.cumsum([0, *map(len, places)])
    index = sp.get_index_dtype(maxval=max(tops[-1], node.size))
    indices, tops = np.concatenate(places, dtype=index), tops.astype(index)
    return left(tidy(csr.made(np.concatenate(entries), indices, tops, node.size).T), lower(arg))


def _triangle(node: Any) -> Matrix:
    """The matrix of a `cumsum`."""
    shape, axis = node.shape or (1,), (node.axis or 0) % max(node.ndim, 1)
    rows = matrices.compressed(np.tri(shape[axis]))
    return tidy(csr.kron(prod(shape[:axis]), rows, prod(shape[axis + 1 :])))


def lower(node: Any, lower: Lower, space: Space) -> Form | None:
    """The form of one of the `ATOMS`, or None where it is not linear and no rule applies."""
    kind = type(node)
    if kind is MulExpression:
        return _matmul(node, lower, space)
    if kind is AddExpression:
        forms = broadcast(node, [lower(arg) for arg in node.args])
        return lower.merged(total, algebra.fold_hinges(forms))
    if kind in MOVERS:
        return _move(node, list(map(lower.once if kind in INDICES else lower, node.args)))
    if kind in (cp.multiply, DivExpression):
        a, b = broadcast(node, [lower(arg) for arg in node.args])
        if kind is cp.multiply:
            return lower.product(a, b)
        return a * (1 / b.c) if node.args[1].is_constant() else lower.quotient(a, b)
    if kind in WRAPS:
        return lower(node.args[0])
    if kind is cp.cumsum and not lower.former:
        return left(_triangle(node), lower(node.args[0]))
    if kind in PROBED:
        return _probe(node, lower)
    return RULES[kind](node, [lower(arg) for arg in node.args])


def _trace(node: Any, forms: list[Form]) -> Form:
    diagonals = _numbers(node.args[0].shape).diagonal(0, -2, -1)
    places = np.repeat(np.arange(node.size), diagonals.shape[-1]), diagonals.ravel()
    matrix = sp.csr_array((np.ones(diagonals.size), places), shape=(node.size, forms[0].size))
    return left(tidy(matrix), forms[0])


RULES: dict[type, Callable[[Any, list[Form]], Form | None]] = {
    NegExpression: lambda node, forms: -forms[0],
    Sum: lambda node, forms: Form.sums(*groups(node, forms[0])),
    Trace: _trace,
    cp.real: lambda node, forms: algebra.real(forms[0]),
    cp.imag: lambda node, forms: algebra.imag(forms[0]),
    cp.conj: lambda node, forms: forms[0].part(lambda a: a.conj()),
}
ATOMS = {AddExpression, MulExpression, cp.multiply, DivExpression, *MOVERS, *WRAPS, *PROBED, *RULES}
