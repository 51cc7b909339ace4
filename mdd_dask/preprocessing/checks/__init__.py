"""Quick looks at the direct wave, which refuse wrong units, components and gains in time."""
