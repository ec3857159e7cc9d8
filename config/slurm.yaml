# The allocation for `mpflow run --slurm` and for profiles/slurm.
# Every key but `jobs` is an argument of dask_jobqueue.SLURMCluster. What is left out comes from the site's jobqueue.yaml.
jobs: 4
cores: 16        # of each job
processes: 4     # of each job; 4 to 8 threads for each process keep Python's own lock out of the way
memory: 8GB      # of each job
walltime: 02:00:00
# queue: normal
# account: my-project
# interface: ib0
