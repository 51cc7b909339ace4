"""How good a result is, without its true answer: verdict, summary, stacks and report."""
