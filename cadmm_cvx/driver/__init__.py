"""The one driver of all methods: limits, history and certificates. Start at loop.py."""
