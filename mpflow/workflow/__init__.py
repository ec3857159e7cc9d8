"""The steps of a run, which Snakemake, Python and the shell all take."""
