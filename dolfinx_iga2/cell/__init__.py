"""The full-order cell: its problem, its states, and the workspace that solves it."""
