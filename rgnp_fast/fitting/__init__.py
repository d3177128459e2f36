"""A whole run: it chooses an emulator, has that made, audits it and saves it."""
