"""One module an algorithm, and the loop that drives them all."""
