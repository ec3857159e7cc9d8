system:
  tables: {U: profile.xvg}
  potential: U(q1)
forcing: [1]
observables: {position: q1}
scan: {beta: [0.75, 1, 1.5, 2, 3]}
estimators: auto
tolerance: 1e-3
