"""What the water, the guns and the sensors of a node survey were like, by its own records."""
