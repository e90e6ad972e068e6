"""Transforms of whole circuits: qubit reuse, and the light cones that it rests on."""
