"""Anatomy and lesions from separately labelled sets: all of that method, from its files to its predictor."""
