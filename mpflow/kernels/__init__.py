"""Turns mathematics into vector code, and makes its random numbers. Nothing here knows of Dask or files."""
