"""Turns a `Study` into a `Plan`, by a pilot that runs through the `Sampler` that it is given."""
