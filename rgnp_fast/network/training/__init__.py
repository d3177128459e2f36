"""The objective, the step that ascends it, and the loop around the step."""
