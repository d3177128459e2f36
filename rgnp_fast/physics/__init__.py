"""Problem text -> expressions -> conditions, scales, residuals and points. No networks."""
