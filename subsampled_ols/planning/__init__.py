"""Internal: choosing rows before the response exists."""
