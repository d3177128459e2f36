"""The paper's emulator: how it is derived from a problem, trained and given error bars; and GICNet's training."""
