system: {potential: -cos(q1), period: 2*pi}
measure: mobility
scan: {gamma: [0.03, 0.1, 0.3, 1, 3, 10, 30]}
estimators: auto
replicas: 4000
exact: always
