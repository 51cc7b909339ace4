"""What a survey is: wavefields, sampling, wavelets, units, positions, grids and weights."""
