"""The bi-level loop. It knows arrays and one sum over all agents, and nothing else."""
