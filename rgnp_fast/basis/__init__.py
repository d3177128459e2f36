"""The parts of the basis emulator, as they predict. `reduction/` makes them."""
