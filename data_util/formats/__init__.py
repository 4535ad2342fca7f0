"""The image formats, behind one door in and one out. Only here are headers read."""
