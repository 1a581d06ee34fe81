"""A primal-dual interior-point iteration for convex problems, as a part of "auto"."""
