"""What a Qiskit backend says of its chip, and the trees that grow along its couplers."""
