"""The Hadamard-test gradient, its batched form, and one guard for every gradient transform."""
