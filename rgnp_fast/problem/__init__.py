"""A problem's text as equations, conditions and priors."""
