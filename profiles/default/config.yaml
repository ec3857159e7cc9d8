# A killed run must need no manual step. mpflow locks each study's folder itself, with a lock that dies
# with its process, and writes each file aside before it takes its place.
nolock: true
rerun-incomplete: true
scheduler: greedy  # the default starts a solver each time that a job ends
