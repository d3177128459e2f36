"""The networks, the ansatz and the scales together, with the settings that shape them."""
