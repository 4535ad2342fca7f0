"""Atomic writes, and text as people save it."""
