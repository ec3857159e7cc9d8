# snakemake --profile profiles/slurm
# Snakemake stays on the login node, and one Dask cluster of SLURM jobs serves the whole workflow.
cores: 2
nolock: true
rerun-incomplete: true
scheduler: greedy  # the default starts a solver each time that a job ends
configfile: settings.yaml  # not `config:`, which any --config on the command line would replace
