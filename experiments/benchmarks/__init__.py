"""Benchmarks. From a checkout: `python -m experiments.benchmarks --out DIR`."""
