"""Placement, group sums, recovery and launching. Nothing else imports mpi4py."""
