# Studies that span the kinds of system, the schemes and the estimators. `pinned.json` has what commit ad25833 made of them.
defaults: {timesteps: 0.05, time: 100, window: 10, burn_in: 10, replicas: 256, exact: never, eta: 0.2}
studies:
  pendulum:
    system: {potential: -cos(q1), period: 2*pi, beta: 0.8, gamma: 1.5, mass: 1.3}
    forcing: 1 + sin(q1)
    observables: [p1, cos(q1)]
    schemes: CBABC
    estimators: [mp1, mp2, gk2, mp2-sliding, gk2-sliding, nemd, tangent]
  mass matrix:
    system: {potential: q1^2/2 + q2^4/4 + q1*q2/3, mass: [[2, 0.5], [0.5, 1]]}
    forcings: {magnetic: [p2, -p1 + q1], heavier: {parameter: beta}}
    observables: q1*q2 + p1^2
    schemes: BACAB
    estimators: [mp2-sliding, gk2-sliding, nemd]
  parameters:
    system: {potential: a*q1^4/4, parameters: {a: 2}, mass: 1.5}
    forcing: {parameter: [a, beta, mass]}
    observables: a*q1^2 + p1^2
    schemes: ABCBA
    estimators: [mp2-sliding, static, tangent]
  washboard:
    system: {potential: -cos(q1), force: 0.7, period: 2*pi}
    forcing: {parameter: [gamma, mass, beta]}
    observables: p1
    schemes: BCACB
    estimators: [mp2-sliding, nemd]
  wall:
    system: {potential: q1, bounds: {q1: [0, null]}}
    forcing: 1
    observables: q1
    schemes: BAC
    estimators: [mp1-sliding, gk1-sliding, static]
  overdamped:
    system: {potential: -cos(q1) - cos(q1 - q2)/2, period: 2*pi, dynamics: overdamped, gamma: 2}
    measure: mobility
    schemes: taylor2
    estimators: [mp2-sliding, gk2-sliding, nemd, tangent]
  stratonovich:
    system: {drift: [-a*y1 + y2, -y2], diffusion: [[1, 0], [sin(y1)/2, 1]], calculus: stratonovich, parameters: {a: 2}}
    forcings: {push: [y2, 1], a: {parameter: a}}
    observables: y1^2 + y2
    schemes: heun
    estimators: [mp2-sliding, nemd, tangent]
  square root:
    system: {drift: 1 - y1, diffusion: s*sqrt(y1), bounds: {y1: [0, null]}, parameters: {s: 1}}
    forcing: {parameter: s}
    observables: y1^2
    schemes: euler
    estimators: nemd
  sites with inertia:
    system: {size: 20, potential: "sum(k*q[i]^2/2 + (q[i+1] - q[i])^4/4, i)", parameters: {k: 1}}
    forcings: {sheared: "q[i+1]", k: {parameter: k}}
    observables: {m: "sum(q[i]*q[i+1], i)/20"}
    schemes: BACAB
    estimators: [mp2-sliding, gk2-sliding, nemd]
  overdamped sites:
    system: {size: 20, potential: "sum(q[i]^2/2 + (q[i+1] - q[i])^2/2, i)", dynamics: overdamped, gamma: 2}
    forcings: {cubic: "tanh(q[i])", beta: {parameter: beta}}
    observables: {m: "sum(q[i]^2, i)/20"}
    schemes: heun
    estimators: [mp2-sliding, gk2-sliding, nemd]
  sites of an sde:
    system: {size: 20, drift: "-y[i] + tanh(y[i+1])/2", diffusion: "1 + sin(y[i])/3"}
    forcing: 1
    observables: {m: "sum(y[i], i)/20"}
    schemes: heun
    estimators: [mp2-sliding, nemd]
  chain:
    system: {chain: {sites: 10, bond: r^2/2 + r^4/4, onsite: q^2/2}}
    measure: conductance
    schemes: BACAB
    estimators: [mp2-sliding, gk2-sliding, nemd]
    replicas: 4
    time: 4000
  mixture:
    system:
      fluid:
        species: {A: {count: 16, mass: 2}, B: {count: 16, gamma: 3}}
        density: 0.5
        pair: e*(1 - r/1.5)^2
        cutoff: 1.5
        shift: energy
      parameters: {e: 5}
    forcing: {parameter: [e, beta]}
    observables: [pressure, potential_energy]
    schemes: BACAB
    estimators: [mp2-sliding, gk2-sliding, nemd]
    replicas: 4
    time: 1000
  viscosity:
    system: {fluid: {particles: 32, density: 0.5, pair: 5*(1 - r/1.5)^2, cutoff: 1.5}}
    measure: viscosity
    schemes: CABAC
    estimators: [mp2-sliding, gk2-sliding]
    replicas: 4
    time: 1000
  active:
    system:
      fluid: {particles: 32, density: 0.5, dimensions: 2, pair: (1 - r)^2, cutoff: 1, active: {speed: 1, persistence: 1}}
      dynamics: overdamped
    measure: mobility
    schemes: heun
    estimators: [mp2-sliding, nemd]
    replicas: 4
    time: 1000
  trap:
    system: {fluid: {particles: 16, box: [20, 20, 20], external: (x^2 + y^2 + z^2)/2}, dynamics: overdamped}
    forcing: [x, 1, 0]
    observables: x^2 + y
    schemes: euler
    estimators: [mp1-sliding, gk1-sliding]
    replicas: 4
    time: 1000
