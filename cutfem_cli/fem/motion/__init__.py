"""A Model for each time, on a surface that moves, and the way from one to the next."""
