"""Generators, baselines, the rolling horizon and failure sweeps."""
