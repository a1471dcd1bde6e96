"""Time steps for M·dc/dt = M·R(c, t) − A·c. They see matrices and rates, and know no method."""
