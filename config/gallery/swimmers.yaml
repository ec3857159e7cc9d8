system:
  fluid:
    particles: 100
    box: [40, 40]
    external: k*(x^2 + y^2)/2
    active: {speed: 2, persistence: tau}
  dynamics: overdamped
  parameters: {k: 1}
forcing: {parameter: k}
observables: {spread: x^2 + y^2}
scan: {tau: [0.25, 0.5, 1, 2]}
tolerance: 0.03
