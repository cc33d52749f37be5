"""Scenario folders, tables, results, checkpoints, imports and exports."""
