"""What the instruments and the water do to the records."""
