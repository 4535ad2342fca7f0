"""Check what train was given, for a new run or for one that continues another."""
