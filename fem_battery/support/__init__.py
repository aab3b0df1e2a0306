"""What every layer needs: errors, MPI, compiled kernels, their cache, and progress."""
