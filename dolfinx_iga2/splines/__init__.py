"""B-spline and NURBS algebra, in NumPy and SciPy alone."""
