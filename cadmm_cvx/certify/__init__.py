"""Check a claim from the data, the point and the multipliers, and from nothing else."""
