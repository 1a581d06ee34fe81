"""A smooth numpy function inside a cvxpy expression, and the checker of its Jacobian."""

import hashlib
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom

from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.linalg.matrices import EPSILON, Array, Matrix, dense

# The ranges of the entries at the checker's points. Some lie in most domains, whatever the units.
RANGES = ((0.5, 1.5), (0.05, 0.95), (-1.0, 1.0), (-1.5, -0.5), (2.0, 9.0), (1e2, 1e3), (1e-3, 1e-2))
STEPS = 10.0 ** -np.arange(2, 10)  # relative. A right Jacobian agrees with at least one.
AGREES = 1e-4  # of the terms of a directional derivative
STEADY, NOISY = 1e-3, 10.0  # how far differences may spread; and the claim, in such spreads
OUTSIDE = (ValueError, ArithmeticError)  # how functions such as math.log say "not in my domain"


class Function:
    """The user's pair of functions, on flat arrays. Outside its domain, all is NaN."""

    def __init__(self, function: Callable[..., Any], jacobian: Callable[..., Any], e: Any) -> None:
        self._function, self._jacobian, self.domain = function, jacobian, e.shape
        self.label = f"smooth({getattr(function, '__name__', 'function')}, ...)"
        rng = np.random.default_rng(0)
        points = [rng.uniform(low, high, e.size) for low, high in RANGES]
        if all(leaf.value is not None for leaf in (*e.variables(), *e.parameters())):
            points.append(dense(e.value).ravel().astype(float))
        with np.errstate(all="ignore"):
            points, first = self._inside(points)
            self.shape, self.size = first.shape, first.size
            self._typical = np.abs(first).max()
            self.digest = hashlib.sha256(first.astype(np.float32).tobytes()).hexdigest()
            given = jacobian(self._shaped(points[0]))
            self.elementwise = self.shape == self.domain == np.shape(given)
            for point in points:
                self.check(point)

    def _shaped(self, t: Array) -> Any:
        return t.reshape(self.domain).copy()[()]

    def _inside(self, points: list[Array]) -> tuple[list[Array], Array]:
        """The points at which the function is finite, and its value at the first."""
        found, cause = [], ""
        for point in points:
            try:
                value = np.asarray(self._function(self._shaped(point)))
            except OUTSIDE as error:
                cause = f" It raised {type(error).__name__}: {error}."
                continue
            if value.dtype.kind not in "iuf" or not value.size:
                raise ModelError(f"{self.label}: the function must return real numbers")
            if np.isfinite(value).all():
                found.append((point, value))
        if not found:
            raise ModelError(
                f"{self.label}: the function is finite at none of the points tried.{cause} "
                "Give the variables a .value inside its domain first"
            )
        return [point for point, _ in found], found[0][1]

    def _call(self, function: Callable[..., Any], t: Array) -> Any:
        try:
            return function(self._shaped(t)) if np.isfinite(t).all() else None
        except OUTSIDE:
            return None
        except Exception as error:
            message = f"{self.label} raised {type(error).__name__}: {error}"
            raise Halt(Status.solver_error, message) from error

    def value(self, t: Array) -> Array:
        found = self._call(self._function, t)
        return np.full(self.size, np.nan) if found is None else np.ravel(found).astype(float)

    def jacobian(self, t: Array) -> Matrix:
        """A row for each entry of the value, and a column for each of the argument, in C order."""
        found, shape = self._call(self._jacobian, t), (self.size, t.size)
        if self.elementwise:
            slopes = t * np.nan if found is None else dense(found).ravel().astype(float)
            return sp.diags_array(slopes, format="csr")
        if found is None:
            return np.full(shape, np.nan)
        allowed = (shape, self.shape + self.domain)
        if _long(np.shape(found)) not in map(_long, allowed):
            raise ModelError(
                f"{self.label}: the Jacobian has shape {np.shape(found)}; expected {shape}, with a "
                "row for each entry of the value"
            )
        return sp.csr_array(found) if sp.issparse(found) else np.reshape(found, shape).astype(float)

    def check(self, t: Array) -> None:
        """Raise unless the Jacobian at t agrees with central differences, along two directions."""
        J, rng = self.jacobian(t), np.random.default_rng(1)
        for sizes in (np.abs(t), np.abs(t) + np.abs(t).mean()):
            way = sizes * rng.uniform(0.5, 1, t.size) * rng.choice([-1, 1], t.size)
            claimed, terms = J @ way, abs(J) @ np.abs(way)
            ends = np.array([[self.value(t + s * h * way) for s in (1, -1)] for h in STEPS])
            slopes = (ends[:, 0] - ends[:, 1]) / (2 * STEPS[:, None])
            # Only differences that three steps agree on are evidence, or ones that are all 0.
            spread = np.ptp([slopes[:-2], slopes[1:-1], slopes[2:]], axis=0)
            steady = spread < STEADY * np.abs(slopes[1:-1])
            noise = np.where(steady, spread, np.inf).min(axis=0)
            noise = noise * slopes.any(axis=0)
            noise = np.nan_to_num(noise, posinf=np.inf) + EPSILON * self._typical / STEPS[-3]
            misfit = np.nan_to_num(np.abs(slopes - claimed), nan=np.inf, posinf=np.inf)
            allowed = AGREES * np.nan_to_num(terms) + NOISY * noise
            if (wrong := np.flatnonzero(misfit.min(axis=0) > allowed)).size:
                k, shown = wrong[0], np.array2string(t, precision=4, threshold=6)
                found = slopes[len(STEPS) // 2]
                raise ModelError(
                    f"{self.label}: the Jacobian is wrong. At {shown}, it gives entry {k} of the "
                    f"value the slope {claimed[k]:.6g} along a test direction, and finite "
                    f"differences give {found[k]:.6g}"
                )


def _long(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(n for n in shape if n != 1)


class SmoothAtom(Atom):
    """To cvxpy it is neither convex nor concave."""

    def __init__(self, e: Any, function: Function) -> None:
        self.function = function
        super().__init__(e)

    def get_data(self) -> list[Function]:
        return [self.function]

    def name(self) -> str:
        return self.function.label.replace("...", self.args[0].name())

    def shape_from_args(self) -> tuple[int, ...]:
        return self.function.shape

    def numeric(self, values: list[Array]) -> Array:
        return self.function.value(dense(values[0]).ravel().astype(float)).reshape(self.shape)

    def _grad(self, values: list[Array]) -> list[Any]:
        J = sp.csr_array(self.function.jacobian(dense(values[0]).ravel().astype(float)))
        rows, columns = (np.arange(e.size).reshape(e.shape).ravel("F") for e in (self, *self.args))
        return [sp.csc_array(J[rows][:, columns].T)]

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return False

    is_atom_concave = is_atom_convex

    def is_incr(self, idx: int) -> bool:
        return False

    is_decr = is_incr


def smooth(function: Callable[..., Any], jacobian: Callable[..., Any], e: Any) -> cp.Expression:
    """function(e) as a cvxpy expression, for a smooth numpy function that cvxpy lacks.

    Args:
        function: Takes an array in the shape of e, and returns an array.
        jacobian: Takes the same, and returns a matrix, dense or sparse, with a row for each entry
            of the value. For an elementwise function, the derivatives will do.
        e: A real cvxpy expression.

    Raises:
        ModelError: The Jacobian disagrees with finite differences.
    """
    if not (callable(function) and callable(jacobian)):
        raise ModelError("smooth takes a function, its Jacobian as a function, and an expression")
    e = cp.hstack(e) if isinstance(e, list | tuple) else cp.Expression.cast_to_const(e)
    if e.is_complex():
        raise ModelError("smooth takes a real expression; stack its cp.real and cp.imag")
    try:
        return SmoothAtom(e, Function(function, jacobian, e))
    except Halt as halt:
        raise ModelError(halt.message) from halt.__cause__
