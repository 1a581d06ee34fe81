"""Dense and sparse matrices, their sums over agents, and the systems that they make."""
