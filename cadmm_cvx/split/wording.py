"""A form, or the refusal of a formula, in words."""

from typing import Any

import numpy as np

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.losses import Indicator
from cadmm_cvx.declare.spelling import quote
from cadmm_cvx.linalg import matrices
from cadmm_cvx.split.form import Form, Term
from cadmm_cvx.split.functions import BUNDLE
from cadmm_cvx.split.maps import PRODUCT

LONGEST = 300  # characters


def formula(form: Form) -> str:
    """The form's structure, with "affine" for any linear map of the variables."""
    pieces = ["+ affine"] if form.B is not None and matrices.stored(form.B).any() else []
    for term in form.terms:
        signs = [s for s, way in (("+", 1), ("−", -1)) if (way * term.weight > 0).any()]
        pieces += [f"{sign} {_call(term, form.size)}" for sign in signs]
    if "+ affine" not in pieces and form.c.any():
        pieces.append("− constant" if form.c.max() <= 0 else "+ constant")
    text = " ".join(dict.fromkeys(pieces)).removeprefix("+ ") or "0"
    return text if len(text) <= LONGEST else text[:LONGEST] + " ..."


def _call(term: Term, size: int) -> str:
    name = "" if term.fn is BUNDLE else term.fn.name
    if term.fn.name == "inequality" and isinstance(term.fn, Indicator):
        return f"{formula(term.arg)} ≤ 0"
    if term.fn.name == "equality":
        return f"{formula(term.arg)} = 0"
    sigma = "Σ " if len(term.owner) > size else ""
    if term.fn is PRODUCT:
        a, b = (term.arg.take(np.arange(k, term.arg.size, 2)) for k in (0, 1))
        return f"{sigma}({formula(a)})·({formula(b)})"
    return f"{sigma}{name}({formula(term.arg)})"


def calls(constraints: Form) -> str:
    """The kinds of constraint."""
    return ", ".join(dict.fromkeys(_call(term, constraints.size) for term in constraints.terms))[
        :LONGEST
    ]


def refusal(node: Any, reason: str) -> ModelError:
    return ModelError(
        f"no rule covers {quote(node)}: {reason}. If it is smooth, give it with cadmm.smooth; "
        "or give the agent as a cadmm.ProxTerm."
    )
