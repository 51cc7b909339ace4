"""Point sources on a line: how they are told from line sources, and turned into them."""
