"""From train's options to a checked plan, before anything is written."""
