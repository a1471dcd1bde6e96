"""What is solved for, and where it is integrated: V_h, its unknowns, and K_h, T_h and F_h."""
