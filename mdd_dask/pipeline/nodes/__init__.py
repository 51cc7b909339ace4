"""The stages of a survey that is solved node by node: calibrate, compress, solve, assemble."""
