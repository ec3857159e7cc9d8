system:
  variables: [rna, protein]
  parameters: {transcription: 100, decay: 0.5}
  definitions: {made: translation*rna, lost: decay*protein}
  drift: [transcription - rna, made - lost]
  diffusion:
    - [sqrt(transcription), -sqrt(rna), 0, 0]
    - [0, 0, sqrt(made), -sqrt(lost)]
forcing: {parameter: transcription}
observables: {spread: (protein - 200*translation)^2}
initial: {rna: 100, protein: 300}
scan: {translation: [0.5, 1, 2, 3]}
