"""One module for each convex function of a sum over stations."""
