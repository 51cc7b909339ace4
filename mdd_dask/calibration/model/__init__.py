"""What is calibrated, the physics of the water layer, and the one optimiser and its test."""
