"""The paper's experiments and the comparisons on Iris, which the `pqc-embed` command runs."""
