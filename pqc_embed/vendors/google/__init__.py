"""Google's chips, which are read from Cirq's noise properties and only simulated."""
