"""Runs tasks on this thread, on Dask or on SLURM. Nothing here knows what they compute, or where it is kept."""
