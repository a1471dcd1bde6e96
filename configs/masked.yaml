# Smooth noisy data on the part of a mesh that a mask keeps. Needs the geometry extra.
# masked.ply is a peanut with the made-up values sin(2x) + noise, and NaN where the mask is 0.
parameters:
  width: 0.12
surface:
  file: masked.ply
  where: mask > 0.5
fields:
  data: {file: masked.ply, array: measured}
  mask: {file: masked.ply, array: mask}
equation:
  diffusion: width^2
  reaction: 1
  source: data
