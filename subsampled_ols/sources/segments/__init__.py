"""Read some of a source's segments, which are the least that it can read by themselves."""
