"""Steps 2 to 4, on plain arrays and sums over all agents. Start at algorithm.py."""
