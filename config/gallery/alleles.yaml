system:
  variables: [x]
  drift: mutation*(1 - x) - x
  diffusion: sqrt(x*(1 - x))
  bounds: {x: [0, 1]}
forcing: {parameter: mutation}
observables: {frequency: x}
scan: {mutation: [0.4, 0.7, 1, 1.5, 2]}
tolerance: 2e-3
