"""Step 1: each agent's subproblem, through cvxpy or in closed form."""
