"""The representative volume element: constraints, equilibrium and condensation."""
