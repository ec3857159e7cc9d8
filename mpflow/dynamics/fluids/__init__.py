"""The parts of a fluid. Its expressions are those of one particle, applied to each."""
