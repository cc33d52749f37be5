"""Typed columns with units in their names, the cost and the audit. No input or output."""
