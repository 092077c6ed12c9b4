"""Models as symbols, and their expressions as array functions."""
