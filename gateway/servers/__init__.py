"""What lets an outside master reach devices."""
