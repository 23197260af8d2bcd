"""Names the likely cause of a line's trouble, and the meaning of frames."""
