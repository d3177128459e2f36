"""The basis emulator: modes from solved cases, and their coefficients as a function of the parameters."""
