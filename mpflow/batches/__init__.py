"""One scheme and timestep of a study as batches of replicas, and what each batch computes."""
