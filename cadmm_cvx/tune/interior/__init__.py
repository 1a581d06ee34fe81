"""A primal-dual interior-point iteration as a part of "auto"."""
