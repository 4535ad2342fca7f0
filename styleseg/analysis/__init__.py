"""Compare groups of scans. Nothing here reads a study, or writes a file."""
