"""The grid of the solve, its ends, and virtual nodes."""
