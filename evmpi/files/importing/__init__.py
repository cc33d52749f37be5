"""Scenarios from the session exports and the price and load files that publishers ship."""
