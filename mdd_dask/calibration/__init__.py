"""What the water, the guns and the sensors were like, by a survey's own records."""
