"""What the user writes: agents, atoms and variables, checked before any work."""
