"""Geometry from (count, 2) positions: merging, matching, ordering and integration weights."""
