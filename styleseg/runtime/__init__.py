"""Progress, threads and working ahead."""
