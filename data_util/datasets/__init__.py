"""Which scans there are: discovery, layouts, downloads and the demo."""
