"""The errors that a declaration raises."""


class ModelError(ValueError):
    """The problem as declared cannot be solved. The message names the agent and the cause."""


def quote(expression: object, limit: int = 160) -> str:
    """An expression on one short line, for a message."""
    text = " ".join(str(expression).split())
    return text if len(text) <= limit else f"{text[: limit // 2]} ... {text[-limit // 2 :]}"
