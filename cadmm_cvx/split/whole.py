"""Put an atom or a cone of cvxpy's into a form as it is."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.elementwise import Elementwise

from cadmm_cvx.split import algebra, linear
from cadmm_cvx.split.foreign import Foreign, Slot
from cadmm_cvx.split.form import Form, Term, stack, weave


def frozen(node: Any) -> Any:
    """With numbers for any parameters among its settings, such as a power's p."""
    data = node.get_data() or []
    if not any(isinstance(item, cp.Expression) and item.parameters() for item in data):
        return node
    return type(node)(*node.args, *(getattr(item, "value", item) for item in data))


def whole(node: Any, forms: list[Form], sign: int, composed: bool = True) -> Form:
    """The form of an atom or a cone, from those of its arguments."""
    elementwise = isinstance(node, Elementwise) and not any(f.is_complex for f in forms)
    slots = tuple(
        Slot(
            (-1,) if elementwise else arg.shape,
            arg.is_constant(),
            1 if arg.is_nonneg() else -1 if arg.is_nonpos() else 0,
            form.is_complex,
            not elementwise
            and arg.ndim == 2
            and arg.shape[0] == arg.shape[1]
            and arg.is_hermitian(),
        )
        for arg, form in zip(node.args, forms, strict=True)
    )
    if elementwise:
        data = tuple(str(getattr(item, "value", item)) for item in node.get_data() or ())
        fn = Foreign((type(node), data), slots, sign, True, node, composed=composed)
        return weave(linear.broadcast(node, forms)).apply(fn, width=len(forms))
    parts = [stack([algebra.real(f), algebra.imag(f)]) if f.is_complex else f for f in forms]
    size = 1 if isinstance(node, cp.Constraint) else node.size
    fn, entries = Foreign(id(node), slots, sign, False, node, composed=composed), np.arange(size)
    return Term(fn, stack(parts), (entries,), entries, np.ones(size), 0).alone(size)
