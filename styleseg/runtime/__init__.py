"""Threads, memory and working ahead."""
