"""The mathematics of a system, as a `Model` that is composed of a space, terms, a process and responses."""
