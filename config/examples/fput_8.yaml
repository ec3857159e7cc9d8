# Heat conduction through a Fermi-Pasta-Ulam-Tsingou chain of 8 sites, by three families of estimator.
system:
  chain: {sites: 8, bond: r**2/2 + r**4/4, ends: fixed}
measure: conductance
estimators: [mp2-sliding, gk2-sliding, nemd]
timesteps: [0.05]
replicas: 4
time: 5e5
window: 96
burn_in: 2000
eta: 0.05
