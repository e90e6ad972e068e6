"""The paper's experiments, as the command line runs them."""
