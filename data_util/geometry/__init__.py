"""Resampling, intensities, alignment, the working space and symmetry."""
