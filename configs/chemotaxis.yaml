# Cells that gather in spots by following their own signal, by Keller-Segel, for 'cutfem evolve'.
parameters: {sensitivity: 0.11, crowded: 4}
surface:
  level_set: (sqrt(x^2 + y^2) - 1)^2 + z^2 - 0.2
grid:
  cells: 56
equation:
  species:
    cells:
      diffusion: 0.02
      cross_diffusion: {signal: -sensitivity*cells*(1 - cells/crowded)}
      rate: 0.3*cells*(1 - cells)
      initial: 1 + 0.5*noise
    signal: {diffusion: 0.02, rate: cells - signal, initial: 1}
time: {end: 20, save_interval: 1, tolerance: 0.001}
