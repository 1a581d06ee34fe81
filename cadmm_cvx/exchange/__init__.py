"""How agents that are apart combine numbers: over MPI, or along a graph. Start at network.py."""
