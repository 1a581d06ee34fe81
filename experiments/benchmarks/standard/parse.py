"""Formulas from a data file. They are parsed, and never run as Python."""

import ast
import operator
from collections.abc import Callable
from typing import Any

from experiments.benchmarks.standard.algebra import Formula, cos, exp, log, sin, sqrt

FUNCTIONS = {"exp": exp, "log": log, "sqrt": sqrt, "sin": sin, "cos": cos}
OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}


def parse(text: str) -> Formula:
    """A function of x, from numbers, entries such as x[0], `OPERATORS` and `FUNCTIONS`."""
    try:
        return _formula(ast.parse(text, mode="eval").body)
    except SyntaxError as error:
        raise ValueError(f"{text!r} is not a formula.") from error


def _formula(node: ast.expr) -> Formula:
    match node:
        case ast.Constant(int() | float() as number):
            return lambda _: number
        case ast.Subscript(ast.Name("x"), ast.Constant(int() as index)):
            return operator.itemgetter(index)
        case ast.UnaryOp(ast.USub(), operand):
            negated = _formula(operand)
            return lambda x: -negated(x)
        case ast.BinOp(left, sign, right) if type(sign) in OPERATORS:
            combine, first, second = OPERATORS[type(sign)], _formula(left), _formula(right)
            return lambda x: combine(first(x), second(x))
        case ast.Call(ast.Name(name), [argument], []) if name in FUNCTIONS:
            outer, inner = FUNCTIONS[name], _formula(argument)
            return lambda x: outer(inner(x))
    raise ValueError(f"A formula cannot contain {ast.unparse(node)!r}.")
