"""The paper's smoothing spline (Theorem 5.1), its diagonal form, and GCV."""
