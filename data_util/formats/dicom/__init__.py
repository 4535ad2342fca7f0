"""DICOM: scans as slice files or frames, segmentations, and radiotherapy contours."""
