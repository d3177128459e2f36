"""The model folder: what it holds, and how it is written safely."""
