"""Deconvolve node by node, over the carpet of shots, on plain arrays.

Shots are dense where nodes are not. Over flat layers, one node's gather holds all that there is
to know, and up/down deconvolution divides it in wavenumber. That is the start, and steps of MDD
then allow for what changes from node to node.
"""
