"""The public classes, which tie the stages together."""
