system:
  size: 100
  potential: sum((q[i+1] - q[i])^2/2 + pinning*q[i]^2/2, i)
forcing: i == 1
observables: {neighbour: "q[2]"}
scan: {pinning: [0.25, 0.5, 1, 2]}
estimators: auto
replicas: 512
