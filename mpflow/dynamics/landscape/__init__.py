"""Numerical looks at an energy or a drift: its lengths, wells, jumps, tails and rates."""
