# A curve in the plane: -u'' + u = f along an ellipse.
surface:
  level_set: (x/1.5)^2 + y^2 - 1
grid:
  dimension: 2
  cells: 64
equation:
  reaction: 1
  exact: sin(2*x)*y + x
