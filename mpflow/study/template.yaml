# A study for mpflow. This one is the mobility of a particle in a periodic potential.
# `mpflow check` shows it with its defaults, and `mpflow run` gives the answer.

system:
  potential: -depth*cos(q1)   # in the coordinates q1..qd
  period: 2*pi                # leave out for a confining potential
  beta: 1                     # inverse temperature
  gamma: 1                    # friction
  mass: 1                     # a number, a diagonal or a matrix
  parameters: {depth: 0.5}    # named constants for the expressions

# The perturbation: a force with one entry for each coordinate, in q and p.
# For the sensitivity to a constant, write {parameter: depth} or {parameter: beta}.
forcing: [1]

# The averages whose response you want.
observables:
  velocity: p1

# The pilot measures the estimators that are sound here, and takes the cheapest.
# Or name some: mp2-sliding, gk2-sliding, static, tangent, nemd, ...
estimators: auto

# Run until the standard error is below this. Or give `replicas: 1e5`.
tolerance: 2e-3

# What is left out is chosen by a short pilot run, and printed.
# schemes: [BACAB]
# timesteps: [0.4, 0.2, 0.1]  # three or more give the limit h -> 0
# window: auto                # the time over which correlations last
# time: auto                  # the length of each replica's run
# burn_in: auto
# seed: 1
