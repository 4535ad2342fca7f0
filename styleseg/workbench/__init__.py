"""Label, train, review and correct in the browser. It runs the three commands, and keeps their folders."""
