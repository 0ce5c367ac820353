"""Trained agents as ONNX files, each of which runs alone. Nothing here imports torch or ray."""
