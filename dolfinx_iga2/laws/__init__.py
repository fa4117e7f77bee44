"""Material laws written in UFL, and their compiler."""
