"""What is done to a receiver gather before it is deconvolved: editing and regularisation."""
