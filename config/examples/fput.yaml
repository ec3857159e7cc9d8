# Heat conduction through Fermi-Pasta-Ulam-Tsingou chains, against their length.
system:
  chain: {bond: r**2/2 + r**4/4, ends: fixed}
measure: conductance
scan: {sites: [4, 8, 16, 32]}
estimators: [mp2-sliding, gk2-sliding]
timesteps: [0.05]
replicas: 4
time: 2e6
