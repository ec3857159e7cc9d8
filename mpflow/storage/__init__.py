"""Sums and plans in Zarr and JSON. Nothing here knows what they mean, or where they were computed."""
