"""Solvers of the damped system `A S = B` on plain arrays, and the choice of damping."""
