"""The Hadamard-test gradient transform. It knows nothing of datasets or ansatzes."""
