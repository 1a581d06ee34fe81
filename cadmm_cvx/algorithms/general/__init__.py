"""Algorithm 1 for agreement on u = B·y + c, with what the paper leaves open.

That covers constraints, coupled agents, nonlinear maps and graphs, and is the ADMM phase of "auto".
Start at iteration.py.
"""
