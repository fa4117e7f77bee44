"""A reduced cell that trains and checks itself."""
