"""What every stage uses: statuses, sums over agents, the clock, saved state and text."""
