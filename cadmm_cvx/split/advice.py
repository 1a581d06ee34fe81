"""Refusals."""

from typing import Any

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.spelling import quote


def refusal(node: Any, reason: str) -> ModelError:
    return ModelError(
        f"no rule covers {quote(node)}: {reason}. If it is smooth, give it with cadmm.smooth; "
        "or give the agent as a cadmm.ProxTerm."
    )
