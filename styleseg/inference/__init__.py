"""Apply a run's networks to one scan."""
