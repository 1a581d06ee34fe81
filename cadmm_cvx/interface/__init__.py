"""What an algorithm is written on: `Algorithm`, `agents` and `net`."""
