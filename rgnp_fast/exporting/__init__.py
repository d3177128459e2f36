"""A model for use without Python: as an ONNX graph, or as a page."""
