system: {potential: q1^2/2, gamma: 0.3}
forcing: [1]
observables: {position: q1}
frequencies: auto
