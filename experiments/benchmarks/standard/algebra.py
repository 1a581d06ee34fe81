"""Functions of arrays and of cvxpy expressions alike, so that a formula is written once."""

import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np

Formula = Callable[[Any], Any]


def _both(on_arrays: Callable[..., Any], on_expressions: Callable[..., Any]) -> Callable[..., Any]:
    def function(*args: Any) -> Any:
        symbolic = any(isinstance(arg, cp.Expression) for arg in args)
        return on_expressions(*args) if symbolic else on_arrays(*args)

    return function


exp = _both(np.exp, cp.exp)
log = _both(np.log, cp.log)
sqrt = _both(np.sqrt, cp.sqrt)
sin = _both(np.sin, cp.nlp.sin)
cos = _both(np.cos, cp.nlp.cos)
absolute = _both(np.abs, cp.abs)
pos = _both(lambda v: np.maximum(v, 0), cp.pos)
multiply = _both(np.multiply, cp.multiply)
maximum = _both(lambda *vs: np.max(vs, axis=0), cp.maximum)
largest = _both(np.max, cp.max)
total = _both(np.sum, cp.sum)
norm = _both(np.linalg.norm, cp.norm)
sum_squares = _both(lambda v: v @ v, cp.sum_squares)
quad_form = _both(lambda v, P: v @ P @ v, cp.quad_form)
join = _both(lambda *vs: np.hstack(vs), lambda *vs: cp.hstack(vs))


def add(terms: Iterable[Any]) -> Any:
    """The sum, without the leading 0 of Python's."""
    return reduce(operator.add, terms)


def entries(x: Any) -> list[Any]:
    return [x[i] for i in range(x.size)]
