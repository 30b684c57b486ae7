"""What the surrogate methods share: the design, the final integration and the checks."""
