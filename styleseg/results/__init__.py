"""A folder of predictions, with its quality control and its report."""
