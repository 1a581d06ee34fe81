"""The default method: ADMM and four kinds of Newton step, in turn. Start at policy.py."""
