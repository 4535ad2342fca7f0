"""Figures for a paper, drawn by Matplotlib without a display."""

SLICES, OVERLAY, SURFACES, GROUPS = KINDS = "outlines", "overlay", "3d", "groups"
