"""How good a result is, without its true answer: what is measured, and the verdict on that."""
