"""The `cadmm` command."""
