"""Distribution feeders: reading, the linear model and the AC check."""
