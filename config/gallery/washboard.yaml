system: {potential: -cos(q1), force: [tilt], period: 2*pi, dynamics: overdamped, beta: 3}
measure: mobility
scan: {tilt: [0.25, 0.5, 0.75, 1, 1.25, 1.5, 2]}
estimators: auto
tolerance: 3e-3
