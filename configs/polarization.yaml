# A cell that polarizes by wave pinning, for 'cutfem evolve'.
# A protein is switched on at the membrane, the faster the more of it is on. The front stops once
# the cytosol runs low.
parameters:
  switching: (0.067 + active^2/(1 + active^2))*inactive - active
surface:
  level_set: (x/1.4)^2 + y^2 + z^2/(0.8 - 0.12*x)^2 - 1
grid:
  cells: 40
equation:
  species:
    active: {diffusion: 0.01, rate: switching, initial: 0.2 + 1.5*exp(-4*(x - 1.4)^2)}
    inactive: {region: inside, diffusion: 1, flux: -switching, initial: 2.3}
time: {end: 60, save_interval: 5, tolerance: 0.001}
