"""Results and models as files for other programs: tables, VTK, an ONNX graph, or a page."""
