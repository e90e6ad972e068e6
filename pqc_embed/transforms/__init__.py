"""Transforms whole circuits to reuse qubits, with the help of their light cones."""
