"""The ops and the training step, each against its strongest rival."""
