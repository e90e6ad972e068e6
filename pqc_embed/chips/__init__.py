"""A chip of any vendor as plain data, and the trees that grow along its couplers."""
