"""Settle the units once: an origin and a scale for each variable, and a scale for each row."""
