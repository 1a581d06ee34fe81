"""The error that a declaration raises."""


class ModelError(ValueError):
    """The problem as declared cannot be solved. The message names the agent and the cause."""
