"""The local problem of a station: its solvers, its bound and its repair."""
