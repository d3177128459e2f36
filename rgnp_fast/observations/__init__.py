"""What was read, where, and with what noise."""
