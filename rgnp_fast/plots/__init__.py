"""Pictures of problems, fields and posteriors. They need no screen."""
