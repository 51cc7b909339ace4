"""The misfit where receivers are dense: each shot gather against the water layer."""
