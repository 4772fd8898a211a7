"""Take the effects of factors with many levels out of the design's columns."""
