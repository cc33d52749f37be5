"""Decentralized, failure-tolerant scheduling of electric-vehicle charging."""
