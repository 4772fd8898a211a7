"""Signs that standard errors cannot be trusted. docs/calibration.md has the evidence for each."""
