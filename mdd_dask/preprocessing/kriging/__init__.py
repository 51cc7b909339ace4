"""The covariances by which traces predict each other: on a fixed spread, and about a node."""
