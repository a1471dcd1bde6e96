# A cell that polarizes and crawls, for 'cutfem evolve'.
# The protein of polarization.yaml pushes the membrane out where it is on, against a tension.
parameters:
  switching: (0.067 + active^2/(1 + active^2))*inactive - active
surface:
  level_set: x^2 + y^2 + z^2 - 1
  speed: 0.007*active - 0.003*curvature
  keep_volume: true
grid:
  cells: 28
equation:
  species:
    active: {diffusion: 0.01, rate: switching, initial: 0.2 + 1.5*exp(-4*(x - 1)^2)}
    inactive: {region: inside, diffusion: 1, flux: -switching, initial: 1.9}
observe:
  position: {mean: x, region: inside}
time: {end: 500, save_interval: 20, tolerance: 0.003}
