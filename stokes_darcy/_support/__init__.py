"""What every other folder leans on: checks, errors, MPI and the terminal."""
