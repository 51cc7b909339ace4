"""The points of the solve: a grid with its ends and virtual nodes, or rings about each node."""
