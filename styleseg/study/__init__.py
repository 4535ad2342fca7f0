"""The record of a study: its scans, predictions, corrections, marks and maps. Only this package reads or changes it."""
