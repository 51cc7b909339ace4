"""Deconvolution in the common-receiver domain: compress, separate and solve, node by node."""
