"""What every layer needs: MPI helpers, checks, errors, reporting and version differences."""
