"""What any model of a problem offers, what both emulators share, and the solved cases that they are held to."""
