"""Makes the parts of a basis emulator from solved cases."""
