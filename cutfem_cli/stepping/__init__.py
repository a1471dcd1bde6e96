"""Time steps and steady states of M·κ·dc/dt = G(c, t). They know no mesh. Start with `model`."""
