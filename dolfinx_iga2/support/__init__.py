"""What every layer needs: input checks, MPI helpers and the C build cache."""
