"""The discrete equations of one case on one mesh: residuals and Jacobians."""
