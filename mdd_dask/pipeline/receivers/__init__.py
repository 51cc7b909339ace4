"""The stages of a fixed spread that is solved over its receivers, frequency by frequency."""
