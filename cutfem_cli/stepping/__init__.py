"""Time steps and steady states of M·κ·dc/dt = M·R(c, t) − T(c, t). They know no method."""
