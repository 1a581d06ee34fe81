"""An expression or a constraint as its author would have typed it, for messages."""

from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

LONGEST = 160  # characters
DEEPEST = 12  # levels; what lies below would not fit on the line
SHOWN = 4  # entries of an array, or terms of a long sum

SUM, PRODUCT, SIGN, POWER, CALL = range(5)  # how tightly each binds
Spelt = tuple[str, int]

# cvxpy's own additions to a formula, and the classes that are not named as their functions are.
UNSEEN = ("Promote", "broadcast_to")
FUNCTIONS = {
    "GeoMean": "geo_mean",
    "MatrixFrac": "matrix_frac",
    "QuadForm": "quad_form",
    "SmoothAtom": "smooth",
    "SuppFuncAtom": "suppfunc",
    "PartialProblem": "partial_optimize",
    "diag_vec": "diag",
    "diag_mat": "diag",
    **{name: name.lower() for name in ("Sum", "Prod", "Trace", "Hstack", "Vstack", "Concatenate")},
}
RELATIONS = {"Inequality": "<=", "Equality": "=="}
AGAINST_ZERO = {"NonPos": "<=", "NonNeg": ">=", "Zero": "==", "PSD": ">>"}


def quote(thing: object) -> str:
    """On one short line."""
    if isinstance(thing, cp.Constraint | cp.Expression):
        thing = _spelt(thing, DEEPEST)[0]
    text = " ".join(str(thing).split())
    return text if len(text) <= LONGEST else f"{text[: LONGEST // 2]} ... {text[-LONGEST // 2 :]}"


def bare(node: Any) -> Any:
    """Without the changes of shape and the labels that cvxpy has put around it."""
    name = type(node).__name__
    if name in UNSEEN or name.endswith("_wrap") or (name == "reshape" and node.size == 1):
        return bare(node.args[0])
    return node


def is_number(node: Any, number: float) -> bool:
    node = bare(node)
    return isinstance(node, cp.Constant) and node.size == 1 and bool(node.value == number)


def _number(value: Any) -> str:
    return f"{complex(value) if np.iscomplexobj(value) else float(value):.6g}"


def _constant(node: Any) -> Spelt:
    if node._name is not None:
        return node._name, CALL
    if node.size == 1:
        text = _number(node.value.sum())
        return text, SUM if node.is_complex() else SIGN if text.startswith("-") else CALL
    if node.ndim == 1 and node.size <= SHOWN and isinstance(node.value, np.ndarray):
        return f"[{', '.join(map(_number, node.value))}]", CALL
    return f"<{'x'.join(map(str, node.shape))} {'vector' if node.ndim == 1 else 'matrix'}>", CALL


def _key(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(_key, key))
    if isinstance(key, slice):
        ends = ":".join("" if end is None else str(end) for end in (key.start, key.stop))
        return ends if key.step is None else f"{ends}:{key.step}"
    if key is None or key is Ellipsis:
        return "..." if key else "None"
    return str(np.asarray(key).tolist()) if np.size(key) <= SHOWN else f"<{np.size(key)} indices>"


def _spelt(node: Any, depth: int) -> Spelt:
    node = bare(node)
    if isinstance(node, cp.Constant):
        return _constant(node)
    if isinstance(node, cp.Variable | cp.Parameter):
        return node.name(), CALL
    if not depth or not isinstance(node, cp.Expression | cp.Constraint):
        return "...", CALL

    def part(arg: Any, binding: int = SUM) -> str:
        text, own = _spelt(arg, depth - 1)
        return text if own >= binding else f"({text})"

    name, args = type(node).__name__.removesuffix("Approx"), node.args
    if name in RELATIONS:
        if name == "Inequality" and args[0].is_constant():
            return f"{part(args[1])} >= {part(args[0])}", SUM
        return f"{part(args[0])} {RELATIONS[name]} {part(args[1])}", SUM
    if name in AGAINST_ZERO:
        return f"{part(args[0]).removesuffix(' - 0')} {AGAINST_ZERO[name]} 0", SUM
    if name == "AddExpression":
        terms = [part(arg) for arg in args[: 2 * SHOWN]] + ["..."] * (len(args) > 2 * SHOWN)
        signed = (f" - {t[1:]}" if t.startswith("-") else f" + {t}" for t in terms[1:])
        return terms[0] + "".join(signed), SUM
    if name == "NegExpression":
        return f"-{part(args[0], PRODUCT)}", PRODUCT
    scaled = name == "multiply" and any(bare(arg).size == 1 for arg in args)
    if sign := "*" if scaled else {"MulExpression": "@", "DivExpression": "/"}.get(name):
        return f"{part(args[0], PRODUCT)} {sign} {part(args[1], SIGN)}", PRODUCT
    if name in ("index", "special_index"):
        return f"{part(args[0], CALL)}[{_key(getattr(node, '_orig_key', node.key))}]", CALL
    if name == "transpose" and node.axes is None:
        return f"{part(args[0], CALL)}.T", CALL
    if name == "Power" and not (is_number(node.p, 0.5) or is_number(node.p, -1)):
        return f"{part(args[0], CALL)}**{part(node.p, SIGN)}", POWER
    function, args, extras = _call(node, name)
    texts = [part(arg) for arg in args[:SHOWN]] + ["..."] * (len(args) > SHOWN)
    if name in ("Hstack", "Vstack", "Concatenate", "indicator"):
        texts = [f"[{', '.join(texts)}]"]
    if getattr(node, "axis", None) is not None and isinstance(node, cp.Expression):
        extras = [*extras, f"axis={node.axis}"]
    return f"{function}({', '.join(texts + extras)})", CALL


def _call(node: Any, name: str) -> tuple[str, list[Any], list[str]]:
    """The function's name, its arguments, and its settings."""
    first = node.args[:1]
    if name == "Power":
        return "sqrt" if is_number(node.p, 0.5) else "inv_pos", first, []
    if name == "quad_over_lin" and is_number(node.args[1], 1):
        return "sum_squares", first, []
    if name == "maximum" and len(node.args) == 2 and is_number(node.args[1], 0):
        return "pos", first, []
    if name == "Pnorm":
        return "norm", first, [] if node.p == 2 else [_number(node.p)]
    if name == "normNuc":
        return "norm", first, ["'nuc'"]
    if name == "reshape":
        return ("vec", first, []) if node.ndim == 1 else (name, first, [str(node.shape)])
    if name == "huber":
        return name, [*first, node.M], []
    if name == "perspective":
        return name, [node.f, *first], []
    if hasattr(node, "origin"):  # it stands for that expression
        return _call(node.origin, type(node.origin).__name__)
    k = getattr(node, "k", None)
    name = node.penalty.name if hasattr(node, "penalty") else FUNCTIONS.get(name, name)
    return name, node.args, [_number(k)] if isinstance(k, Real) and k else []
