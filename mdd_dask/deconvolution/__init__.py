"""The methods and their solvers, and the wavefields on the grid that they solve on."""
