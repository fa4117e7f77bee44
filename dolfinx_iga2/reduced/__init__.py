"""A reduced model of a cell, which learns from the solutions of the full one."""
