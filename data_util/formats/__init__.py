"""Read and write the image formats. No other package reads headers."""
