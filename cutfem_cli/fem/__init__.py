"""The cut finite element method of Burman, Hansbo, Larson, Massing and Zahedi.

T_h is `geometry.mesh`, V_h `space`, K_h `quadrature` and F_h `faces`. `forms` has a_h¹, a_h² and
l_h, `stabilization` has s_h and j_h, and `operator` adds them up to A_h.
"""
