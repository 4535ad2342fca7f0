"""A run: its settings, its record, its folder and its cached scans."""
