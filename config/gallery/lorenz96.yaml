system:
  size: 40
  drift: (y[i+1] - y[i-2])*y[i-1] - y[i] + F
  diffusion: 1
  parameters: {F: 8}
forcing: {parameter: F}
observables: {average: "mean(y[i], i)"}
tolerance: 2e-3
