# Smooth noisy data along a mesh, by u - width^2 Laplace(u) = data. Needs the geometry extra.
# smoothing.ply is a peanut with the made-up values sin(2x) + noise on its vertices.
parameters:
  width: 0.12
surface:
  file: smoothing.ply
fields:
  data: {file: smoothing.ply, array: measured}
equation:
  diffusion: width^2
  reaction: 1
  source: data
