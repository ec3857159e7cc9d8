"""Turns the sums in the store into labelled datasets, with their doubts."""
