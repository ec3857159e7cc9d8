"""Starts and typical states, and what they show of the steady state before anything is run."""
