# Laplace's equation on a catenoid, with u = 0 on one edge and u = 1 on the other.
# The catenoid goes on for ever, so 'where' trims it. The solution is (z + 1)/2.
surface:
  level_set: x^2 + y^2 - cosh(z)^2
  where: abs(z) < 1
equation:
  source: 0
  exact: (z + 1)/2
boundary:
  - {where: z < 0, value: 0}
  - {where: z > 0, value: 1}
