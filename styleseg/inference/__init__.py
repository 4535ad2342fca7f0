"""Apply a trained run to scans."""
