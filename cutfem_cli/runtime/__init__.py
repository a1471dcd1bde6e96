"""What every layer needs: errors, threads, progress and the memory limit."""
