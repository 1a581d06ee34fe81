"""From cvxpy expressions to arrays, and from arrays to convex minus concave."""
