# The self-mobility of soft active discs, which have no Gibbs measure, against their speed.
system:
  fluid:
    particles: 48
    box: [9, 9]
    pair: 20*(1 - r)^2
    cutoff: 1
    active: {speed: 0, persistence: 0.3}
  dynamics: overdamped
measure: mobility
scan: {speed: [0, 1, 2, 4]}
estimators: [mp2-sliding, nemd]
timesteps: [0.004]
replicas: 2
time: 1e4
window: 3
burn_in: 10
eta: 0.7
