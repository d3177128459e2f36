"""How large the fields and the residuals are expected to be."""
