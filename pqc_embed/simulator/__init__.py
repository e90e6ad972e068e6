"""Compiles and runs a `Program`, with NumPy and Numba alone.

A state is stored as the expectation values of its Pauli words, so gates and channels are both real
matrices (`pauli_transfer`). Wires that have interacted form a cluster, which is stored as one
tensor. A wire is traced out after its last gate, so the clusters of a tree-like circuit stay small
however many qubits it has. A "row" is one entry of a parameter batch, or one sample of a dataset.

A program passes through the modules in this order:

    program           defines it. Its listings build their gates with `passes`.
    executable        lists its gates, and keeps what is compiled.
    gate_fusion       fuses the gates into blocks, and orders the blocks.
    planner           chooses a contraction or a state vector for each cluster.
    contraction_plan  compiles the blocks to the tables of a `ContractionPlan`.
    engine            runs the contraction over the rows, by calling the Numba `kernels`.

A state vector has modules of its own for the last two steps: `state_program` and `state_readings`,
and then `state_engine` with `state_kernels`.
"""
